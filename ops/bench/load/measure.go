// One timed run, from declaring its topology to finding the queues empty.

package main

import (
	"fmt"
	"math"
	"sync/atomic"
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
	orders            []order // by queue
	// The messages that the broker should hold at the end.
	kept       int
	floodTime  time.Duration
	flooded    *counts
	brokerPIDs []int
	// A task that runs during the timed part.
	alongside func() error
	// Of the timed part.
	elapsed, ownCPU, brokerCPU time.Duration
}

func newRun(w workload, messages int) (*run, error) {
	t, err := newTopology(w)
	if err != nil {
		return nil, err
	}
	if patterns[w.Pattern] == nil || marks[w.Own] == nil {
		return nil, fmt.Errorf("the pattern %q or the mark %q is unknown", w.Pattern, w.Own)
	}
	r := &run{workload: w, topology: t, series: newSeries(w, t), messages: messages}
	r.drained, r.orders, r.began = make(chan struct{}), newOrders(w, t), time.Now()
	if w.Consumers > 1 {
		r.shareQueues()
	}
	r.owed.Store(int64(w.Publishers))
	return r, nil
}

func measure(d driver, j job) (result, error) {
	r, err := newRun(j.Workload, j.Messages)
	if err != nil {
		return result{}, err
	}
	r.brokerPIDs, r.floodTime = j.BrokerPIDs, time.Duration(j.FloodSeconds*float64(time.Second))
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
	r.alongside = func() error {
		began := time.Now()
		defer r.halted.Store(true)
		for second := 1; second <= seconds; second++ {
			time.Sleep(time.Duration(second)*time.Second - time.Since(began))
			if err := tell(progress{second, int(r.delivered.Load())}); err != nil {
				return err
			}
		}
		return nil
	}
	return r.perform(d)
}

func (r *run) perform(d driver) (result, error) {
	if err := d.declare(r.topology); err != nil {
		return result{}, fmt.Errorf("declaring: %w", err)
	}
	if err := patterns[r.Pattern](r, d); err != nil {
		return result{}, err
	}
	left, err := d.remove(r.topology)
	if err != nil {
		return result{}, fmt.Errorf("deleting: %w", err)
	}
	if left != r.kept {
		return result{}, fmt.Errorf("%d left in the broker at the end, and not %d", left, r.kept)
	}
	return result{
		Seconds:          r.elapsed.Seconds(),
		CPUSeconds:       r.ownCPU.Seconds(),
		BrokerCPUSeconds: r.brokerCPU.Seconds(),
		Confirmed:        int(r.confirmed.Load()),
		Delivered:        int(r.delivered.Load()),
		ConfirmLatency:   r.confirms.percentiles(),
		DeliveryLatency:  r.arrival.percentiles(),
		Flood:            r.flooded,
	}, nil
}

type (
	openPublisher func(topology) (publisher, error)
	openConsumer  func(queue string, s subscription) (consumer, error)
	// Either run.time, or together for work that is not timed.
	runner func(tasks ...func() error) error
)

// time runs the part of a run that counts.
func (r *run) time(tasks ...func() error) error {
	if r.alongside != nil {
		tasks = append(tasks, r.alongside)
	}
	broker, own, began := cpuTimeOf(r.brokerPIDs), ownCPUTime(), time.Now()
	err := together(tasks...)
	r.elapsed, r.ownCPU, r.brokerCPU = time.Since(began), ownCPUTime()-own, cpuTimeOf(r.brokerPIDs)-broker
	return err
}

func (r *run) timeBoth(p openPublisher, c openConsumer) error {
	consumers, err := r.consumers(c, r.subscription())
	if err != nil {
		return err
	}
	publishers, err := r.publishers(p)
	if err != nil {
		return err
	}
	return r.time(append(consumers, publishers...)...)
}

func (r *run) publishAll(open openPublisher, do runner) error {
	tasks, err := r.publishers(open)
	if err != nil {
		return err
	}
	return do(tasks...)
}

func (r *run) consumeAll(open openConsumer, s subscription, do runner) error {
	tasks, err := r.consumers(open, s)
	if err != nil {
		return err
	}
	return do(tasks...)
}

// publishers opens them, and gives the work that each has to do.
func (r *run) publishers(open openPublisher) (tasks []func() error, err error) {
	for i := 0; i < r.Publishers; i++ {
		p, err := open(r.topology)
		if err != nil {
			return nil, fmt.Errorf("opening a publisher: %w", err)
		}
		first := i
		tasks = append(tasks, func() error { return r.publish(p, first) })
	}
	return tasks, nil
}

// consumers opens them, and gives the work that each has to do.
func (r *run) consumers(open openConsumer, s subscription) (tasks []func() error, err error) {
	for i, queue := range r.topology.queues {
		for n := 0; n < r.Consumers; n++ {
			c, err := open(queue, s)
			if err != nil {
				return nil, fmt.Errorf("subscribing: %w", err)
			}
			reader := &reader{run: r, consumer: c, order: r.orders[i].forConsumer(), ackEvery: s.ackEvery}
			tasks = append(tasks, reader.consume, reader.finish)
		}
	}
	return tasks, nil
}

func (r *run) subscription() subscription {
	if r.AckEach {
		return subscription{r.Prefetch, 1}
	}
	return subscription{r.Prefetch, r.Batch}
}

// shareQueues allows for several consumers on each queue.
func (r *run) shareQueues() {
	for i := range r.orders {
		r.orders[i].shared = &ledger{}
	}
}

func (r *run) clock() time.Duration { return time.Since(r.began) }

// With more in flight, a latency would only tell the length of the window.
func (r *run) timed() bool { return r.InFlight == 1 && r.Pattern != "connect" }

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
