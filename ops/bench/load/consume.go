// A consumer's part in a run: it checks every delivery, and acknowledges.

package main

import (
	"fmt"
	"io"
	"time"
)

type reader struct {
	*run
	consumer consumer
	order    order
	ackEvery int
	unacked  int
}

func (r *reader) consume() error {
	for {
		m, err := r.consumer.receive()
		if err == io.EOF && r.owed.Load() == 0 {
			return nil
		}
		if err != nil {
			return fmt.Errorf("after %d deliveries: %w", r.delivered.Load(), err)
		}
		if err := r.check(m); err != nil {
			return err
		}
		if r.unacked++; r.unacked == r.ackEvery {
			if err := r.ack(); err != nil {
				return err
			}
		}
		r.delivered.Add(1)
		r.payOne()
	}
}

// finish is a task of its own because a consumer cannot know which delivery is its last.
func (r *reader) finish() error {
	<-r.drained
	if r.unacked > 0 {
		if err := r.ack(); err != nil {
			return err
		}
	}
	if err := r.consumer.stop(); err != nil {
		return fmt.Errorf("closing a consumer: %w", err)
	}
	return nil
}

func (r *reader) ack() error {
	r.unacked = 0
	if err := r.consumer.ack(); err != nil {
		return fmt.Errorf("acknowledging: %w", err)
	}
	return nil
}

func (r *reader) check(m message) error {
	number, sent, err := r.series.read(m)
	if err != nil {
		return err
	}
	if r.timed() {
		r.arrival.add(r.clock() - sent)
	}
	if r.DelayMS > 0 {
		if early := sent + time.Duration(r.DelayMS)*time.Millisecond - r.clock(); early > 0 {
			return fmt.Errorf("message %d came %s early", number, early)
		}
	}
	return r.order.admit(number)
}
