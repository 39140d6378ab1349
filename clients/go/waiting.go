package exchanged

import (
	"context"
	"time"
)

// A wakeup wakes one goroutine. Notifications before it wakes are merged into one.
type wakeup chan struct{}

func newWakeup() wakeup { return make(wakeup, 1) }

func (b wakeup) notify() {
	select {
	case b <- struct{}{}:
	default:
	}
}

// A change wakes every goroutine that waits for it. Its owner's mutex guards it.
type change struct{ waiters chan struct{} }

func (c *change) next() <-chan struct{} {
	if c.waiters == nil {
		c.waiters = make(chan struct{})
	}
	return c.waiters
}

func (c *change) announce() {
	if c.waiters != nil {
		close(c.waiters)
		c.waiters = nil
	}
}

// await prefers an event that has happened to a context that has ended.
func await(ctx context.Context, event <-chan struct{}) error {
	select {
	case <-event:
		return nil
	default:
	}
	select {
	case <-event:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func sleep(ctx context.Context, duration time.Duration) {
	timer := time.NewTimer(duration)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-ctx.Done():
	}
}

// expired is ctx.Err, also in the moment when gRPC has seen the deadline pass and ctx has not.
func expired(ctx context.Context) error {
	if deadline, ok := ctx.Deadline(); ok && !time.Now().Before(deadline) {
		<-ctx.Done()
	}
	return ctx.Err()
}

// pauses is the back-off between attempts, jittered so that clients do not all reconnect at once.
type pauses struct{ taken int }

func (p *pauses) wait(ctx context.Context) {
	longest := 500 * time.Millisecond
	if p.taken < 5 {
		longest = 20 * time.Millisecond << p.taken
		p.taken++
	}
	// Before Go 1.20, math/rand gives every process the same numbers.
	jitter := time.Duration(time.Now().UnixNano()) % (longest / 2)
	sleep(ctx, longest-jitter)
}
