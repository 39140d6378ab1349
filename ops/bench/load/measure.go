// One timed run, from declaring its topology to finding the queues empty.

package main

import (
	"fmt"
	"math"
	"sync/atomic"
	"syscall"
	"time"
)

type run struct {
	workload
	topology topology
	series   series
	messages int
	began    time.Time
	// If set, publishers pause while more deliveries than this are owed.
	lead int64
	// Set to end the publishing before all messages are sent.
	halted               atomic.Bool
	confirmed, delivered atomic.Int64
	// The deliveries that are still to come, and one more for each publisher at work.
	owed              atomic.Int64
	drained           chan struct{} // closed when nothing is owed
	confirms, arrival latencies
}

func newRun(w workload, messages int) (*run, error) {
	t, err := newTopology(w)
	if err != nil {
		return nil, err
	}
	r := &run{workload: w, topology: t, series: newSeries(w, t), messages: messages}
	r.drained = make(chan struct{})
	r.owed.Store(int64(w.Publishers))
	return r, nil
}

func measure(d driver, w workload, messages int) (result, error) {
	r, err := newRun(w, messages)
	if err != nil {
		return result{}, err
	}
	return r.perform(d)
}

// A publisher that outruns its consumer builds a backlog, which any broker must keep.
const steadyLead = 100_000

// measureSteadily publishes for a time, and tells at each second how much has been delivered.
func measureSteadily(d driver, w workload, seconds int, tell func(progress) error) (result, error) {
	r, err := newRun(w, math.MaxInt)
	if err != nil {
		return result{}, err
	}
	r.lead = steadyLead
	return r.perform(d, func() error {
		defer r.halted.Store(true)
		for second := 1; second <= seconds; second++ {
			time.Sleep(time.Duration(second)*time.Second - r.clock())
			if err := tell(progress{second, int(r.delivered.Load())}); err != nil {
				return err
			}
		}
		return nil
	})
}

func (r *run) perform(d driver, alongside ...func() error) (result, error) {
	if err := d.declare(r.topology); err != nil {
		return result{}, fmt.Errorf("declaring: %w", err)
	}
	tasks, err := r.connect(d)
	if err != nil {
		return result{}, err
	}
	startCPU := cpuTime()
	r.began = time.Now()
	if err := together(append(tasks, alongside...)...); err != nil {
		return result{}, err
	}
	elapsed, cpu := r.clock(), cpuTime()-startCPU

	left, err := d.remove(r.topology)
	if err != nil {
		return result{}, fmt.Errorf("deleting: %w", err)
	}
	if left > 0 {
		return result{}, fmt.Errorf("%d left in the queue after the last acknowledgement", left)
	}
	return result{
		Seconds:         elapsed.Seconds(),
		CPUSeconds:      cpu.Seconds(),
		Confirmed:       int(r.confirmed.Load()),
		Delivered:       int(r.delivered.Load()),
		ConfirmLatency:  r.confirms.percentiles(),
		DeliveryLatency: r.arrival.percentiles(),
	}, nil
}

// connect opens the consumers and the publishers, and gives the work that each has to do.
func (r *run) connect(d driver) (tasks []func() error, err error) {
	for i, o := range newOrders(r.workload, r.topology) {
		c, err := d.consumer(r.topology.queues[i], r.Prefetch)
		if err != nil {
			return nil, fmt.Errorf("subscribing: %w", err)
		}
		reader := &reader{run: r, consumer: c, order: o}
		tasks = append(tasks, reader.consume, reader.finish)
	}
	for i := 0; i < r.Publishers; i++ {
		p, err := d.publisher(r.topology)
		if err != nil {
			return nil, fmt.Errorf("opening a publisher: %w", err)
		}
		first := i
		tasks = append(tasks, func() error { return r.publish(p, first) })
	}
	return tasks, nil
}

func (r *run) clock() time.Duration { return time.Since(r.began) }

// With more in flight, a latency would only tell the length of the window.
func (r *run) timed() bool { return r.InFlight == 1 }

func (r *run) payOne() {
	if r.owed.Add(-1) == 0 {
		close(r.drained)
	}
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
