// The driver for exchanged: generated gRPC code, a batch to a frame.

package main

import (
	"context"
	"fmt"
	"io"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"

	pb "exchanged/v1"
)

const (
	maxFrameBytes = 64 << 20
	// A fixed flow-control window spares both sides the pings by which gRPC would size it.
	windowBytes = 16 << 20
	bufferBytes = 128 << 10
)

// Debian's grpc-go has a codec only for an older protobuf library than the generated code needs.
type codec struct{}

func (codec) Name() string                       { return "proto" }
func (codec) Marshal(m any) ([]byte, error)      { return proto.Marshal(m.(proto.Message)) }
func (codec) Unmarshal(data []byte, m any) error { return proto.Unmarshal(data, m.(proto.Message)) }

type exchangedDriver struct {
	address string
	vhost   string
	admin   pb.TopologyServiceClient
}

func dialExchanged(address string) (*grpc.ClientConn, error) {
	return grpc.Dial(address, grpc.WithInsecure(), grpc.WithNoProxy(),
		grpc.WithInitialWindowSize(windowBytes), grpc.WithInitialConnWindowSize(windowBytes),
		grpc.WithReadBufferSize(bufferBytes), grpc.WithWriteBufferSize(bufferBytes),
		grpc.WithDefaultCallOptions(grpc.ForceCodec(codec{}), grpc.MaxCallRecvMsgSize(maxFrameBytes)))
}

func connectExchanged(address string, options map[string]string) (driver, error) {
	conn, err := dialExchanged(address)
	if err != nil {
		return nil, err
	}
	return exchangedDriver{address, options["vhost"], pb.NewTopologyServiceClient(conn)}, nil
}

type exchangedPublisher struct {
	stream     pb.MessagingService_PublishStreamClient
	vhost      string
	exchange   string
	headerSets []map[string]*pb.Value
	reused     []*pb.Message
}

func (d exchangedDriver) publisher(t topology) (publisher, error) {
	conn, err := dialExchanged(d.address)
	if err != nil {
		return nil, err
	}
	p := &exchangedPublisher{vhost: d.vhost, exchange: t.entrance()}
	for _, headers := range t.headerSets {
		p.headerSets = append(p.headerSets, headers.values())
	}
	p.stream, err = pb.NewMessagingServiceClient(conn).PublishStream(context.Background())
	return p, err
}

func (p *exchangedPublisher) send(batch []message) error {
	for len(p.reused) < len(batch) {
		p.reused = append(p.reused, &pb.Message{Exchange: p.exchange})
	}
	for i, m := range batch {
		out := p.reused[i]
		out.RoutingKey, out.Body = m.routingKey, m.body
		out.ContentType, out.CorrelationId, out.IdempotencyKey = m.contentType, m.correlationID, m.idempotencyKey
		if m.ttl > 0 {
			out.Ttl = durationpb.New(m.ttl)
		}
		// Even an empty map is slow to encode.
		if m.headers != nil {
			out.Headers = m.headers.values()
		} else if headers := p.headerSets[m.headerSet]; len(headers) > 0 {
			out.Headers = headers
		}
	}
	return p.stream.Send(&pb.PublishStreamRequest{Vhost: p.vhost, Messages: p.reused[:len(batch)]})
}

func (p *exchangedPublisher) awaitConfirms() (int, error) {
	response, err := p.stream.Recv()
	if err != nil {
		return 0, err
	}
	if len(response.Refusals) > 0 {
		return 0, fmt.Errorf("a message was refused: %s", response.Refusals[0].Detail)
	}
	for _, outcome := range response.Outcomes {
		if outcome != pb.Outcome_OUTCOME_ROUTED && outcome != pb.Outcome_OUTCOME_DELAYED {
			return 0, fmt.Errorf("a message ended as %s", outcome)
		}
	}
	return len(response.Outcomes), nil
}

type exchangedConsumer struct {
	stream  pb.MessagingService_ConsumeClient
	arrived []*pb.Delivery
	unacked []uint64
	ackEach bool
}

func (d exchangedDriver) consumer(queue string, s subscription) (consumer, error) {
	conn, err := dialExchanged(d.address)
	if err != nil {
		return nil, err
	}
	stream, err := pb.NewMessagingServiceClient(conn).Consume(context.Background())
	if err != nil {
		return nil, err
	}
	subscribe := &pb.Subscribe{Vhost: d.vhost, Queue: queue, Prefetch: uint32(s.prefetch)}
	err = stream.Send(&pb.ConsumeRequest{Action: &pb.ConsumeRequest_Subscribe{Subscribe: subscribe}})
	if err != nil {
		return nil, err
	}
	c := &exchangedConsumer{stream: stream, ackEach: s.ackEvery == 1}
	return c, c.readFrame()
}

func (c *exchangedConsumer) readFrame() error {
	response, err := c.stream.Recv()
	c.arrived = response.GetDeliveries()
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
	return messageOf(next), nil
}

func messageOf(delivery *pb.Delivery) message {
	m := delivery.Message
	return message{routingKey: m.GetRoutingKey(), body: m.GetBody(), correlationID: m.GetCorrelationId()}
}

func (c *exchangedConsumer) ack() error {
	// Like the project's clients, it joins single acknowledgements: those of one frame share a Settle.
	if c.ackEach && len(c.arrived) > 0 {
		return nil
	}
	settle := &pb.Settle{Ack: c.unacked}
	c.unacked = c.unacked[:0]
	return c.stream.Send(&pb.ConsumeRequest{Action: &pb.ConsumeRequest_Settle{Settle: settle}})
}

func (c *exchangedConsumer) stop() error { return c.stream.CloseSend() }

type exchangedPoller struct {
	client       pb.MessagingServiceClient
	vhost, queue string
	pulled       *pb.PullResponse
}

func (d exchangedDriver) poller(queue string, _ subscription) (consumer, error) {
	conn, err := dialExchanged(d.address)
	return &exchangedPoller{client: pb.NewMessagingServiceClient(conn), vhost: d.vhost, queue: queue}, err
}

func (p *exchangedPoller) receive() (m message, err error) {
	p.pulled, err = p.client.Pull(context.Background(), &pb.PullRequest{Vhost: p.vhost, Queue: p.queue})
	if err != nil {
		return message{}, err
	}
	if len(p.pulled.Deliveries) == 0 {
		return message{}, io.EOF
	}
	return messageOf(p.pulled.Deliveries[0]), nil
}

func (p *exchangedPoller) ack() error {
	sequence := p.pulled.Deliveries[0].Sequence
	response, err := p.client.SettlePulled(context.Background(), &pb.SettlePulledRequest{
		Vhost: p.vhost, Queue: p.queue, LeaseId: p.pulled.LeaseId, Settle: &pb.Settle{Ack: []uint64{sequence}},
	})
	if err == nil && response.Settled != 1 {
		return fmt.Errorf("sequence %d was no longer under its lease", sequence)
	}
	return err
}

func (p *exchangedPoller) stop() error { return nil }
