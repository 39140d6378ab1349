package exchanged

import (
	"context"
	"crypto/rand"
	"encoding/base64"
	"fmt"

	"google.golang.org/grpc/codes"

	pb "exchanged/v1"
)

// A publisher sends the outbox over a PublishStream, and reconnects when the stream breaks.
type publisher struct {
	conn        *connection
	deduplicate bool
	outbox      outbox
	stop        context.CancelFunc
	stopped     chan struct{}
}

func startPublisher(conn *connection, deduplicate bool) *publisher {
	ctx, stop := context.WithCancel(context.Background())
	p := &publisher{conn: conn, deduplicate: deduplicate, stop: stop, stopped: make(chan struct{})}
	p.outbox.sendable = newWakeup()
	go func() {
		defer close(p.stopped)
		for ctx.Err() == nil {
			p.outbox.failAll(p.sendWithRetries(ctx))
		}
	}()
	return p
}

func (p *publisher) submit(ctx context.Context, message Message, awaited bool) (*Confirmation, error) {
	confirmation := &Confirmation{awaited: awaited, ownKey: p.deduplicate && message.IdempotencyKey == ""}
	if confirmation.ownKey {
		var key [16]byte
		if _, err := rand.Read(key[:]); err != nil {
			return nil, fmt.Errorf("making an idempotency key: %w", err)
		}
		message.IdempotencyKey = base64.RawURLEncoding.EncodeToString(key[:])
	}
	encoded, err := encodeMessage(message)
	if err != nil {
		return nil, err
	}
	if err := p.outbox.add(ctx, encoded, confirmation); err != nil {
		return nil, err
	}
	return confirmation, nil
}

func (p *publisher) close() error {
	p.outbox.close()
	err := p.outbox.flush(context.Background())
	p.stop()
	<-p.stopped
	return err
}

// sendWithRetries opens one stream after another, and returns the error that it gave up on.
func (p *publisher) sendWithRetries(ctx context.Context) error {
	ctx, giveUp := context.WithCancel(ctx)
	defer giveUp()
	go func() {
		defer giveUp()
		p.awaitStall(ctx)
	}()
	var outage *Error
	for backoff := (pauses{}); ; backoff.wait(ctx) {
		if p.outbox.newest() == nil {
			outage = nil
			p.outbox.awaitWork(ctx)
		}
		confirmed, err := p.stream(ctx)
		if confirmed {
			outage, backoff = nil, pauses{}
		}
		if ctx.Err() != nil {
			return p.conn.timedOut(outage)
		}
		if outage = classify(err); outage.Code != codes.Unavailable {
			return outage
		}
		p.outbox.rewind()
	}
}

// awaitStall returns when no confirm has come for the timeout, or when ctx ends.
func (p *publisher) awaitStall(ctx context.Context) {
	for ctx.Err() == nil {
		left := p.conn.timeout - p.outbox.stalledFor()
		if left <= 0 {
			return
		}
		sleep(ctx, left)
	}
}

// stream runs one stream to its end, and reports whether any confirm came.
func (p *publisher) stream(ctx context.Context) (confirmed bool, err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := pb.NewMessagingServiceClient(p.conn).PublishStream(ctx)
	if err != nil {
		return false, err
	}
	sent := make(chan struct{})
	go func() {
		defer close(sent)
		p.send(ctx, stream)
	}()
	// The sender must be gone before the outbox is rewound.
	defer func() { cancel(); <-sent }()
	for {
		confirm, err := stream.Recv()
		if err == nil {
			err = p.outbox.confirmOldest(confirm)
		}
		if err != nil {
			return confirmed, err
		}
		confirmed = true
	}
}

// send ignores Send's errors, because Recv returns their cause.
func (p *publisher) send(ctx context.Context, stream pb.MessagingService_PublishStreamClient) {
	for {
		if b := p.outbox.nextToSend(); b != nil {
			if stream.Send(b.request(p.conn.vhost)) != nil {
				return
			}
		} else if await(ctx, p.outbox.sendable) != nil {
			return
		}
	}
}
