// The driver for exchanged: generated gRPC code, a batch to a frame.

package main

import (
	"context"
	"fmt"
	"io"

	"google.golang.org/grpc"

	pb "exchanged/v1"
)

const maxFrameBytes = 64 << 20

type exchangedDriver struct {
	address string
	admin   pb.TopologyServiceClient
}

func dialExchanged(address string) (*grpc.ClientConn, error) {
	return grpc.Dial(address, grpc.WithInsecure(), grpc.WithNoProxy(),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxFrameBytes)))
}

func connectExchanged(address string, _ map[string]string) (driver, error) {
	conn, err := dialExchanged(address)
	if err != nil {
		return nil, err
	}
	return exchangedDriver{address, pb.NewTopologyServiceClient(conn)}, nil
}

func (d exchangedDriver) declare(t topology) error {
	ctx := context.Background()
	exchange := &pb.Exchange{Name: t.exchange, Type: t.exchangeType}
	if _, err := d.admin.DeclareExchange(ctx, &pb.DeclareExchangeRequest{Exchange: exchange}); err != nil {
		return err
	}
	queue := &pb.Queue{Name: t.queue}
	if _, err := d.admin.DeclareQueue(ctx, &pb.DeclareQueueRequest{Queue: queue}); err != nil {
		return err
	}
	_, err := d.admin.Bind(ctx, &pb.BindRequest{Binding: &pb.Binding{
		Source: t.exchange, Destination: &pb.Binding_Queue{Queue: t.queue}, Key: t.bindingKey,
	}})
	return err
}

func (d exchangedDriver) remove(t topology) (int, error) {
	ctx := context.Background()
	deleted, err := d.admin.DeleteQueue(ctx, &pb.DeleteQueueRequest{Name: t.queue})
	if err != nil {
		return 0, err
	}
	_, err = d.admin.DeleteExchange(ctx, &pb.DeleteExchangeRequest{Name: t.exchange})
	return int(deleted.Dropped), err
}

type exchangedPublisher struct {
	stream   pb.MessagingService_PublishStreamClient
	exchange string
}

func (d exchangedDriver) publisher(exchange string) (publisher, error) {
	conn, err := dialExchanged(d.address)
	if err != nil {
		return nil, err
	}
	stream, err := pb.NewMessagingServiceClient(conn).PublishStream(context.Background())
	return exchangedPublisher{stream, exchange}, err
}

func (p exchangedPublisher) send(batch []message) error {
	messages := make([]*pb.Message, len(batch))
	for i, m := range batch {
		messages[i] = &pb.Message{Exchange: p.exchange, RoutingKey: m.routingKey, Body: m.body}
	}
	return p.stream.Send(&pb.PublishStreamRequest{Messages: messages})
}

func (p exchangedPublisher) awaitConfirms() (int, error) {
	response, err := p.stream.Recv()
	if err != nil {
		return 0, err
	}
	if len(response.Refusals) > 0 {
		return 0, fmt.Errorf("a message was refused: %s", response.Refusals[0].Detail)
	}
	for _, outcome := range response.Outcomes {
		if outcome != pb.Outcome_OUTCOME_ROUTED {
			return 0, fmt.Errorf("a message ended as %s", outcome)
		}
	}
	return len(response.Outcomes), nil
}

type exchangedConsumer struct {
	stream  pb.MessagingService_ConsumeClient
	arrived []*pb.Delivery
	unacked []uint64
}

func (d exchangedDriver) consumer(queue string, prefetch int) (consumer, error) {
	conn, err := dialExchanged(d.address)
	if err != nil {
		return nil, err
	}
	stream, err := pb.NewMessagingServiceClient(conn).Consume(context.Background())
	if err != nil {
		return nil, err
	}
	subscribe := &pb.Subscribe{Queue: queue, Prefetch: uint32(prefetch)}
	err = stream.Send(&pb.ConsumeRequest{Action: &pb.ConsumeRequest_Subscribe{Subscribe: subscribe}})
	if err != nil {
		return nil, err
	}
	c := &exchangedConsumer{stream: stream}
	return c, c.readFrame()
}

func (c *exchangedConsumer) readFrame() error {
	response, err := c.stream.Recv()
	c.arrived = append(c.arrived, response.GetDeliveries()...)
	return err
}

func (c *exchangedConsumer) receive() (message, error) {
	for len(c.arrived) == 0 {
		if err := c.readFrame(); err != nil {
			return message{}, err
		}
	}
	next := c.arrived[0]
	c.arrived = c.arrived[1:]
	c.unacked = append(c.unacked, next.Sequence)
	return message{next.Message.GetRoutingKey(), next.Message.GetBody()}, nil
}

func (c *exchangedConsumer) ack() error {
	settle := &pb.Settle{Ack: c.unacked}
	c.unacked = c.unacked[:0]
	return c.stream.Send(&pb.ConsumeRequest{Action: &pb.ConsumeRequest_Settle{Settle: settle}})
}

func (c *exchangedConsumer) finish() (int, error) {
	err := c.stream.CloseSend()
	for err == nil {
		err = c.readFrame()
	}
	if err != io.EOF {
		return 0, err
	}
	return len(c.arrived), nil
}
