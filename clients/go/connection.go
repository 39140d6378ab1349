package exchanged

import (
	"context"
	"math"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/protobuf/proto"
)

// A connection is the gRPC channel for one virtual host. gRPC dials again when it breaks.
type connection struct {
	channel *grpc.ClientConn
	address string
	vhost   string
	timeout time.Duration
	closed  atomic.Bool
}

func dial(s *settings) (*connection, error) {
	options, err := s.check()
	if err != nil {
		return nil, err
	}
	// By default gRPC waits from one second up to two minutes before it connects again.
	pauses := backoff.DefaultConfig
	pauses.BaseDelay, pauses.MaxDelay = 100*time.Millisecond, time.Second
	options = append(options,
		grpc.WithConnectParams(grpc.ConnectParams{Backoff: pauses, MinConnectTimeout: 20 * time.Second}),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: 20 * time.Second, Timeout: 10 * time.Second}),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(math.MaxInt32)))
	channel, err := grpc.Dial("passthrough:///"+s.address, options...)
	if err != nil {
		return nil, err
	}
	return &connection{channel: channel, address: s.address, vhost: s.vhost, timeout: s.timeout}, nil
}

func (c *connection) close() {
	c.closed.Store(true)
	_ = c.channel.Close() // It fails only when repeated.
}

// codec replaces that of Debian 12's grpc-go, which uses too old a protobuf library for the
// generated code.
type codec struct{}

func (codec) Name() string                       { return "proto" }
func (codec) Marshal(m any) ([]byte, error)      { return proto.Marshal(m.(proto.Message)) }
func (codec) Unmarshal(data []byte, m any) error { return proto.Unmarshal(data, m.(proto.Message)) }

func withCodec(options []grpc.CallOption) []grpc.CallOption {
	return append([]grpc.CallOption{grpc.ForceCodec(codec{})}, options...)
}

func (c *connection) Invoke(ctx context.Context, method string, request, response any, options ...grpc.CallOption) error {
	return c.channel.Invoke(ctx, method, request, response, withCodec(options)...)
}

func (c *connection) NewStream(ctx context.Context, desc *grpc.StreamDesc, method string, options ...grpc.CallOption) (grpc.ClientStream, error) {
	return c.channel.NewStream(ctx, desc, method, withCodec(options)...)
}
