package exchanged

import (
	"context"
	"io"
	"math"

	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/proto"

	pb "exchanged/v1"
)

// A subscription is a Consume stream that the daemon has accepted.
type subscription struct {
	stream pb.MessagingService_ConsumeClient
	first  *pb.ConsumeResponse
	ctx    context.Context
	cancel context.CancelFunc
}

// run is the goroutine behind a consumer. It sends the first subscription's result to subscribed.
func (c *Consumer) run(ctx context.Context, subscribed chan<- error) {
	defer close(c.finished)
	defer c.abort()
	s, err := c.subscribe(ctx)
	subscribed <- err
	for err == nil {
		err = c.receive(s)
		if err == nil || ErrorOf(err).Code != codes.Unavailable {
			break
		}
		s, err = c.resubscribe(ctx)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.err = err
	c.changed.announce()
}

func (c *Consumer) subscribe(life context.Context) (s *subscription, err error) {
	conn := c.client.conn
	subscribe := proto.Clone(c.request).(*pb.Subscribe)
	c.mu.Lock()
	wanted := c.wanted
	c.mu.Unlock()
	if wanted == 0 {
		return nil, io.EOF
	} else if wanted != math.MaxInt {
		subscribe.Limit = uint64(wanted)
	}
	if err := checkEncodable(subscribe); err != nil {
		return nil, err
	}
	err = conn.retry(life, func(attempt context.Context) error {
		// The stream outlives the attempt, whose time limit covers only the first response.
		s = &subscription{}
		s.ctx, s.cancel = context.WithCancel(life)
		opened := make(chan error, 1)
		go func(s *subscription) { opened <- s.open(conn, subscribe) }(s)
		var err error
		select {
		case err = <-opened:
		case <-attempt.Done():
			err = attempt.Err()
		}
		if err != nil {
			s.cancel()
		}
		return err
	})
	if life.Err() != nil {
		return nil, ErrClosed
	}
	if err == nil && s.first.Queue != "" {
		c.mu.Lock()
		c.queue = s.first.Queue
		c.mu.Unlock()
	}
	return s, err
}

func (s *subscription) open(conn *connection, subscribe *pb.Subscribe) (err error) {
	if s.stream, err = pb.NewMessagingServiceClient(conn).Consume(s.ctx); err != nil {
		return err
	}
	// If this fails, Recv has the cause.
	_ = s.stream.Send(&pb.ConsumeRequest{Action: &pb.ConsumeRequest_Subscribe{Subscribe: subscribe}})
	s.first, err = s.stream.Recv()
	return err
}

// receive fills the buffer until the stream ends. It returns nil if the consumer is closing.
func (c *Consumer) receive(s *subscription) error {
	defer s.cancel()
	pending := &settlements{added: newWakeup()}
	// Without this, a stale delivery's settlement would be kept for ever.
	defer pending.end()
	c.mu.Lock()
	c.settlements, c.connected = pending, true
	c.mu.Unlock()
	go pending.send(s.ctx, s.stream)

	response, err := s.first, error(nil)
	for ; err == nil; response, err = s.stream.Recv() {
		c.fill(response.Deliveries)
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	c.connected, c.buffer = false, nil
	if !c.stopping {
		return classify(err)
	}
	if err == io.EOF || ErrorOf(err).Code == codes.NotFound {
		c.settlements = nil
	}
	return nil
}

func (c *Consumer) fill(deliveries []*pb.Delivery) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.stopping {
		c.buffer = append(c.buffer, deliveries...)
		c.changed.announce()
	}
}
