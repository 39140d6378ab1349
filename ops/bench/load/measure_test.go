package main

import (
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

const published = 25

var small = workload{BodyBytes: 32, RoutingKeys: 3, InFlight: 8, Prefetch: 8, Batch: 4}

// fakeBroker delivers what its fault makes of the published messages.
type fakeBroker struct {
	fault      func(all []message) []message
	left       int
	stored     []message
	deliveries chan message
	confirms   chan struct{}
	confirmed  atomic.Int64
	widest     int
	acks       int
}

func newFake(fault func([]message) []message) *fakeBroker {
	return &fakeBroker{
		fault:      fault,
		deliveries: make(chan message, 2*published),
		confirms:   make(chan struct{}, published),
	}
}

func (f *fakeBroker) declare(topology) error                 { return nil }
func (f *fakeBroker) publisher(string) (publisher, error)    { return f, nil }
func (f *fakeBroker) consumer(string, int) (consumer, error) { return f, nil }
func (f *fakeBroker) remove(topology) (int, error)           { return f.left, nil }
func (f *fakeBroker) receive() (message, error)              { return <-f.deliveries, nil }
func (f *fakeBroker) ack() error                             { f.acks++; return nil }

func (f *fakeBroker) finish() (int, error) {
	extra := 0
	for range f.deliveries {
		extra++
	}
	return extra, nil
}

func (f *fakeBroker) send(batch []message) error {
	for _, m := range batch {
		f.stored = append(f.stored, message{m.routingKey, append([]byte(nil), m.body...)})
		f.confirms <- struct{}{}
	}
	if inFlight := len(f.stored) - int(f.confirmed.Load()); inFlight > f.widest {
		f.widest = inFlight
	}
	if len(f.stored) == published {
		for _, m := range f.fault(f.stored) {
			f.deliveries <- m
		}
		close(f.deliveries)
	}
	return nil
}

func (f *fakeBroker) awaitConfirms() (int, error) {
	<-f.confirms
	// Slow confirms give a publisher that ignores the window the time to overrun it.
	time.Sleep(time.Millisecond)
	f.confirmed.Add(1)
	return 1, nil
}

func faultless(all []message) []message { return all }

func TestARunKeepsToTheWindowAndAcknowledgesInBatches(t *testing.T) {
	f := newFake(faultless)
	r, err := measure(f, small, published)
	if err != nil || r.Confirmed != published || r.Delivered != published {
		t.Fatalf("got %+v, %v", r, err)
	}
	if f.widest > small.InFlight || f.acks != (published+small.Batch-1)/small.Batch {
		t.Fatalf("%d in flight, %d acknowledgements", f.widest, f.acks)
	}
}

func TestAFaultyBrokerFailsTheRun(t *testing.T) {
	leavesOne := newFake(faultless)
	leavesOne.left = 1
	for complaint, f := range map[string]*fakeBroker{
		"6 came where 5":   newFake(func(m []message) []message { return append(m[:5], m[6:]...) }),
		"4 came where 5":   newFake(func(m []message) []message { m[5] = m[4]; return m }),
		"9 came where 5":   newFake(func(m []message) []message { m[5], m[9] = m[9], m[5]; return m }),
		"changed body":     newFake(func(m []message) []message { m[5].body[20]++; return m }),
		"routing key":      newFake(func(m []message) []message { m[5].routingKey = "x"; return m }),
		"1 more delivered": newFake(func(m []message) []message { return append(m, m[0]) }),
		"1 left":           leavesOne,
	} {
		if _, err := measure(f, small, published); err == nil || !strings.Contains(err.Error(), complaint) {
			t.Errorf("want %q, got %v", complaint, err)
		}
	}
}
