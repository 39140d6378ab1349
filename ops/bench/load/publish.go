// A publisher's part in a run: batches, within the window of unconfirmed messages.

package main

import (
	"fmt"
	"time"
)

// publish sends its share of the numbers, from next on, and returns when all are confirmed.
func (r *run) publish(p publisher, next int) error {
	size, copies := r.Batch, len(r.topology.queues)
	if size > r.InFlight {
		size = r.InFlight
	}
	if r.topology.partitioned {
		copies = 1
	}
	batch := make([]message, size)
	var sent time.Duration
	for unconfirmed := 0; ; {
		more := next < r.messages && !r.halted.Load()
		switch {
		case more && r.lead > 0 && r.owed.Load() > r.lead:
			time.Sleep(time.Millisecond)
		case more && unconfirmed+size <= r.InFlight:
			count := 0
			for sent = r.clock(); count < size && next < r.messages; count++ {
				r.series.write(&batch[count], next, sent)
				next += r.Publishers
			}
			r.owed.Add(int64(count * copies))
			if err := p.send(batch[:count]); err != nil {
				return fmt.Errorf("publishing after %d confirms: %w", r.confirmed.Load(), err)
			}
			unconfirmed += count
		case unconfirmed > 0:
			count, err := p.awaitConfirms()
			if err != nil {
				return fmt.Errorf("after %d confirms: %w", r.confirmed.Load(), err)
			}
			if r.timed() {
				r.confirms.add(r.clock() - sent)
			}
			r.confirmed.Add(int64(count))
			unconfirmed -= count
		default:
			r.payOne()
			return nil
		}
	}
}
