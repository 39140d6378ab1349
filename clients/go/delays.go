package exchanged

import (
	"context"

	pb "exchanged/v1"
)

// CancelDelayed cancels the message with this Receipt.Sequence in a delayed exchange. It reports
// false if the message is not waiting there, for example because it already fell due.
func (c *Client) CancelDelayed(ctx context.Context, exchange string, sequence uint64) (bool, error) {
	which := &pb.CancelDelayedRequest_Sequence{Sequence: sequence}
	count, err := c.cancel(ctx, &pb.CancelDelayedRequest{Vhost: c.Vhost(), Exchange: exchange, Which: which})
	return count > 0, err
}

// CancelDelayedByID cancels the messages with this MessageID that wait in a delayed exchange, and
// returns their number.
func (c *Client) CancelDelayedByID(ctx context.Context, exchange, messageID string) (int, error) {
	which := &pb.CancelDelayedRequest_MessageId{MessageId: messageID}
	return c.cancel(ctx, &pb.CancelDelayedRequest{Vhost: c.Vhost(), Exchange: exchange, Which: which})
}

func (c *Client) cancel(ctx context.Context, request *pb.CancelDelayedRequest) (count int, err error) {
	if err := checkEncodable(request); err != nil {
		return 0, err
	}
	err = c.conn.once(ctx, func(ctx context.Context) error {
		response, err := pb.NewDelayServiceClient(c.conn).CancelDelayed(ctx, request)
		count = int(response.GetCancelled())
		return err
	})
	return count, err
}
