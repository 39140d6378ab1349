package exchanged

import (
	"context"

	pb "exchanged/v1"
)

// An Outcome says where a message went.
type Outcome string

const (
	// Routed: it reached one or more queues.
	Routed Outcome = "routed"
	// Unrouted: it reached no queue, and is kept only in the log. That is not an error.
	Unrouted Outcome = "unrouted"
	// Delayed: it reached no queue so far, and waits in a delayed exchange.
	Delayed Outcome = "delayed"
	// Duplicate: an earlier publish had the same idempotency key, so this one was not routed.
	Duplicate Outcome = "duplicate"
)

var outcomes = map[pb.Outcome]Outcome{
	pb.Outcome_OUTCOME_ROUTED:    Routed,
	pb.Outcome_OUTCOME_UNROUTED:  Unrouted,
	pb.Outcome_OUTCOME_DELAYED:   Delayed,
	pb.Outcome_OUTCOME_DUPLICATE: Duplicate,
}

// A Receipt is the daemon's confirmation that a message is on disk.
type Receipt struct {
	Sequence uint64
	Outcome  Outcome
	// For a Duplicate, the receipt of the first publish with its idempotency key.
	DuplicateOf *Receipt
}

// Publish returns once the message is on disk. Calls from many goroutines share frames. If ctx
// ends first, the message may still be stored.
func (c *Client) Publish(ctx context.Context, message Message) (Receipt, error) {
	confirmation, err := c.publisher.submit(ctx, message, true)
	if err != nil {
		return Receipt{}, err
	}
	return confirmation.Wait(ctx)
}

// PublishAsync takes a copy of the message and returns. It waits only while 10,000 messages or
// 32 MiB are unconfirmed, and ctx covers only that wait. If it fails, nothing is sent.
func (c *Client) PublishAsync(ctx context.Context, message Message) (*Confirmation, error) {
	return c.publisher.submit(ctx, message, false)
}

// Flush waits for all publishes so far. It returns the first failure of a PublishAsync that
// neither Wait nor an earlier Flush has returned.
func (c *Client) Flush(ctx context.Context) error { return c.publisher.outbox.flush(ctx) }

// A Confirmation is the future result of a PublishAsync.
type Confirmation struct {
	done    <-chan struct{}
	awaited bool // Publish returns its failure, so Flush need not.
	ownKey  bool // The client generated its idempotency key.

	// Set before done is closed.
	receipt Receipt
	err     error
	seen    func()
}

// Done is closed once Wait would not block.
func (c *Confirmation) Done() <-chan struct{} { return c.done }

// Wait returns the message's receipt, or why it has none.
func (c *Confirmation) Wait(ctx context.Context) (Receipt, error) {
	if err := await(ctx, c.done); err != nil {
		return Receipt{}, err
	}
	if c.seen != nil {
		c.seen()
	}
	return c.receipt, c.err
}
