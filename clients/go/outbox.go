package exchanged

import (
	"context"
	"sync"
	"time"

	"google.golang.org/grpc/codes"

	pb "exchanged/v1"
)

const (
	batchesInFlight = 4
	windowMessages  = 10_000
	windowBytes     = 32 << 20
)

// An outbox holds the unconfirmed publishes, in order.
type outbox struct {
	sendable wakeup
	unseen   failures

	mu       sync.Mutex
	batches  []*batch
	inFlight int // How many of the first batches have been sent on the current stream.
	messages int
	bytes    int
	progress time.Time // When the last confirm came, or when the outbox stopped being empty.
	room     change
	closed   bool
}

// add appends a message, and first waits while the window of unconfirmed messages is full.
func (o *outbox) add(ctx context.Context, message []byte, confirmation *Confirmation) error {
	for {
		if err := ctx.Err(); err != nil {
			return err
		}
		full, err := o.tryAdd(message, confirmation)
		if full == nil {
			return err
		}
		if err := await(ctx, full); err != nil {
			return err
		}
	}
}

func (o *outbox) tryAdd(message []byte, confirmation *Confirmation) (full <-chan struct{}, err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.closed {
		return nil, ErrClosed
	}
	if o.messages >= windowMessages || o.bytes >= windowBytes {
		return o.room.next(), nil
	}
	if len(o.batches) == 0 {
		o.progress = time.Now()
	}
	if len(o.batches) == 0 || !o.batches[len(o.batches)-1].fits(message) {
		o.batches = append(o.batches, &batch{done: make(chan struct{})})
		o.sendable.notify()
	}
	b := o.batches[len(o.batches)-1]
	before := len(b.encoded)
	b.add(message, confirmation)
	o.messages++
	o.bytes += len(b.encoded) - before
	return nil, nil
}

// nextToSend returns nil while enough batches are in flight, which lets batches grow under load.
func (o *outbox) nextToSend() *batch {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.inFlight == len(o.batches) || o.inFlight == batchesInFlight {
		return nil
	}
	b := o.batches[o.inFlight]
	b.sealed = true
	o.inFlight++
	return b
}

// rewind queues the batches that were in flight to be sent again.
func (o *outbox) rewind() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.inFlight = 0
}

func (o *outbox) confirmOldest(confirm *pb.PublishStreamResponse) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.inFlight == 0 || len(confirm.Outcomes) != len(o.batches[0].confirmations) {
		return &Error{Code: codes.Internal, Detail: "the daemon's confirm does not match what was sent"}
	}
	o.batches[0].record(confirm)
	o.finishOldest()
	o.inFlight--
	o.progress = time.Now()
	o.sendable.notify()
	return nil
}

func (o *outbox) failAll(err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for len(o.batches) > 0 {
		for _, c := range o.batches[0].confirmations {
			c.err = err
		}
		o.finishOldest()
	}
	o.inFlight = 0
}

func (o *outbox) finishOldest() {
	b := o.batches[0]
	o.batches[0], o.batches = nil, o.batches[1:]
	o.messages -= len(b.confirmations)
	o.bytes -= len(b.encoded)
	for _, c := range b.confirmations {
		if c.err != nil && !c.awaited {
			c.seen = o.unseen.add(c.err)
		}
	}
	close(b.done)
	o.room.announce()
}

// stalledFor is how long a confirm has been awaited.
func (o *outbox) stalledFor() time.Duration {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.batches) == 0 {
		return 0
	}
	return time.Since(o.progress)
}

func (o *outbox) newest() *batch {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.batches) == 0 {
		return nil
	}
	return o.batches[len(o.batches)-1]
}

// awaitWork returns when there is something to send, or when ctx ends.
func (o *outbox) awaitWork(ctx context.Context) {
	for o.newest() == nil && await(ctx, o.sendable) == nil {
	}
}

func (o *outbox) flush(ctx context.Context) error {
	if b := o.newest(); b != nil {
		if err := await(ctx, b.done); err != nil {
			return err
		}
	}
	return o.unseen.take()
}

func (o *outbox) close() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.closed = true
	o.room.announce()
}
