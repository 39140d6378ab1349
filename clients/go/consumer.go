package exchanged

import (
	"context"
	"fmt"
	"io"
	"math"
	"sync"
	"time"

	"google.golang.org/grpc/codes"

	pb "exchanged/v1"
)

const maxPrefetch = 65_535

// A ConsumeOption is a setting for Consume.
type ConsumeOption func(*consumeSettings)

type consumeSettings struct {
	prefetch, limit int
	exclusive       bool
	own             *OwnQueue
}

// WithPrefetch sets how many deliveries may be unsettled at once, up to 65,535. The default is 100.
func WithPrefetch(count int) ConsumeOption { return func(s *consumeSettings) { s.prefetch = count } }

// WithLimit makes Next return io.EOF after so many deliveries. No further message leaves the queue.
func WithLimit(count int) ConsumeOption { return func(s *consumeSettings) { s.limit = count } }

// A Consumer is a subscription to a queue. It subscribes again after a broken connection.
type Consumer struct {
	client   *Client
	request  *pb.Subscribe // Without the limit.
	abort    context.CancelFunc
	finished chan struct{}

	mu          sync.Mutex
	changed     change
	queue       string
	buffer      []*pb.Delivery
	wanted      int          // How many more Next may return; math.MaxInt without a limit.
	settlements *settlements // Of the latest stream, unless the daemon has confirmed them all.
	connected   bool
	stopping    bool
	err         error // What ended it, unless Close did.
}

// Consume subscribes to a queue. The context covers only that; the consumer lasts until it or the
// client is closed.
func (c *Client) Consume(ctx context.Context, queue string, options ...ConsumeOption) (*Consumer, error) {
	s := consumeSettings{prefetch: 100, limit: math.MaxInt}
	for _, apply := range options {
		apply(&s)
	}
	if s.prefetch < 1 || s.prefetch > maxPrefetch {
		return nil, invalid("", fmt.Sprintf("the prefetch must be from 1 to 65,535, not %d", s.prefetch))
	}
	if s.limit < 1 {
		return nil, invalid("", fmt.Sprintf("the limit must be 1 or more, not %d", s.limit))
	}
	own, err := encodeOwnQueue(s.own)
	if err != nil {
		return nil, err
	}
	request := &pb.Subscribe{
		Vhost: c.Vhost(), Queue: queue, Prefetch: uint32(s.prefetch), Exclusive: s.exclusive, OwnQueue: own,
	}
	life, abort := context.WithCancel(context.Background())
	consumer := &Consumer{
		client: c, queue: queue, request: request, wanted: s.limit,
		abort: abort, finished: make(chan struct{}),
	}
	if !c.register(consumer) {
		abort()
		return nil, ErrClosed
	}
	subscribed := make(chan error, 1)
	go consumer.run(life, subscribed)
	select {
	case err = <-subscribed:
	case <-ctx.Done():
		err = ctx.Err()
	}
	if err != nil {
		abort()
		_ = consumer.Close() // Nothing was settled, so Close has no error to report.
		return nil, err
	}
	return consumer, nil
}

// Next waits for a delivery. If ctx ends, the consumer stays usable. Any other error is final:
// io.EOF at the limit, ErrClosed, or an *Error.
func (c *Consumer) Next(ctx context.Context) (*Delivery, error) {
	for {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		delivery, empty, err := c.tryNext()
		if empty == nil {
			return delivery, err
		}
		if err := await(ctx, empty); err != nil {
			return nil, err
		}
	}
}

func (c *Consumer) tryNext() (delivery *Delivery, empty <-chan struct{}, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case c.stopping:
		return nil, nil, ErrClosed
	case c.wanted == 0:
		return nil, nil, io.EOF
	case c.err != nil:
		return nil, nil, c.err
	case len(c.buffer) == 0:
		return nil, c.changed.next(), nil
	}
	delivery = newDelivery(c.buffer[0], c.settlements)
	c.buffer[0], c.buffer = nil, c.buffer[1:]
	if c.wanted != math.MaxInt {
		c.wanted--
	}
	return delivery, nil, nil
}

// Close returns once the settlements so far are on disk, or returns an error if they may not be.
// Unsettled deliveries are requeued. A second call returns nil.
func (c *Consumer) Close() error {
	c.stop()
	<-c.finished
	c.client.forget(c)

	c.mu.Lock()
	defer c.mu.Unlock()
	unconfirmed := c.settlements
	c.settlements = nil
	queueGone := c.request.OwnQueue != nil || c.err != nil && ErrorOf(c.err).Code == codes.NotFound
	if unconfirmed == nil || !unconfirmed.wereUsed() || queueGone {
		return nil
	}
	return &Error{Code: codes.Unavailable, Detail: fmt.Sprintf("the daemon at %s did not confirm the "+
		"settlements on queue %q; those messages may be delivered again", c.client.conn.address, c.queue)}
}

// stop begins to close: the last settlements go out, and then the half-close.
func (c *Consumer) stop() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.stopping {
		return
	}
	c.stopping, c.buffer = true, nil
	c.changed.announce()
	if !c.connected {
		c.abort()
		return
	}
	c.settlements.end()
	patience := time.AfterFunc(c.client.conn.timeout, c.abort)
	go func() {
		<-c.finished
		patience.Stop()
	}()
}
