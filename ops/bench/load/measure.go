// One timed run: the in-flight window, the batches, and the proof that everything arrived.

package main

import (
	"fmt"
	"syscall"
	"time"
)

func measure(d driver, w workload, messages int) (result, error) {
	t := topology{exchange: "bench", exchangeType: "topic", queue: "bench", bindingKey: everyKey}
	if err := d.declare(t); err != nil {
		return result{}, fmt.Errorf("declaring: %w", err)
	}
	c, err := d.consumer(t.queue, w.Prefetch)
	if err != nil {
		return result{}, fmt.Errorf("subscribing: %w", err)
	}
	p, err := d.publisher(t.exchange)
	if err != nil {
		return result{}, fmt.Errorf("opening the publisher: %w", err)
	}
	r := run{workload: w, series: newSeries(w), messages: messages}
	r.window = make(chan struct{}, w.InFlight)

	start, startCPU := time.Now(), cpuTime()
	err = together(
		func() error { return r.publish(p) },
		func() error { return r.countConfirms(p) },
		func() error { return r.consume(c) },
	)
	if err != nil {
		return result{}, err
	}
	elapsed, cpu := time.Since(start), cpuTime()-startCPU

	left, err := d.remove(t)
	if err != nil {
		return result{}, fmt.Errorf("deleting: %w", err)
	}
	if left > 0 {
		return result{}, fmt.Errorf("%d left in the queue after the last acknowledgement", left)
	}
	return result{elapsed.Seconds(), cpu.Seconds(), r.confirmed, r.delivered}, nil
}

type run struct {
	workload
	series    series
	messages  int
	window    chan struct{} // holds a token for each unconfirmed message
	confirmed int
	delivered int
}

func (r *run) publish(p publisher) error {
	batch := make([]message, r.Batch)
	for sent := 0; sent < r.messages; sent += len(batch) {
		if rest := r.messages - sent; rest < len(batch) {
			batch = batch[:rest]
		}
		for i := range batch {
			r.window <- struct{}{}
			r.series.write(&batch[i], sent+i)
		}
		if err := p.send(batch); err != nil {
			return fmt.Errorf("publishing after %d messages: %w", sent, err)
		}
	}
	return nil
}

func (r *run) countConfirms(p publisher) error {
	for r.confirmed < r.messages {
		count, err := p.awaitConfirms()
		if err != nil {
			return fmt.Errorf("after %d confirms: %w", r.confirmed, err)
		}
		r.confirmed += count
		for ; count > 0; count-- {
			<-r.window
		}
	}
	return nil
}

func (r *run) consume(c consumer) error {
	for r.delivered < r.messages {
		m, err := c.receive()
		if err != nil {
			return fmt.Errorf("after %d deliveries: %w", r.delivered, err)
		}
		if err := r.series.check(m, r.delivered); err != nil {
			return err
		}
		r.delivered++
		if r.delivered%r.Batch == 0 || r.delivered == r.messages {
			if err := c.ack(); err != nil {
				return fmt.Errorf("acknowledging: %w", err)
			}
		}
	}
	extra, err := c.finish()
	if err != nil {
		return fmt.Errorf("closing the consumer: %w", err)
	}
	if extra > 0 {
		return fmt.Errorf("%d more delivered than published", extra)
	}
	return nil
}

// together returns at the first error without stopping the other tasks: the process ends then.
func together(tasks ...func() error) error {
	outcomes := make(chan error, len(tasks))
	for _, task := range tasks {
		go func(task func() error) { outcomes <- task() }(task)
	}
	for range tasks {
		if err := <-outcomes; err != nil {
			return err
		}
	}
	return nil
}

func cpuTime() time.Duration {
	var usage syscall.Rusage
	if err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage); err != nil {
		panic(err)
	}
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}
