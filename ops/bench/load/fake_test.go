package main

import (
	"io"
	"sync"
	"sync/atomic"
	"time"
)

const published = 25

// A fault makes the deliveries of each queue from the published messages, in order of number.
type fault func(all []message) [][]message

// fakeBroker waits for all messages, and then delivers what its fault makes of them.
type fakeBroker struct {
	fault  fault
	left   int
	mutex  sync.Mutex
	stored [published]message
	count  int
	widest int
	queues []chan message
	acks   atomic.Int64
}

func (f *fakeBroker) declare(topology) error       { return nil }
func (f *fakeBroker) remove(topology) (int, error) { return f.left, nil }

type fakePublisher struct {
	*fakeBroker
	unconfirmed int
}

func (f *fakeBroker) publisher(topology) (publisher, error) { return &fakePublisher{f, 0}, nil }

func (p *fakePublisher) send(batch []message) error {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	for _, m := range batch {
		lowByteOfNumber := m.body[7]
		p.stored[lowByteOfNumber] = message{routingKey: m.routingKey, body: append([]byte(nil), m.body...)}
	}
	if p.unconfirmed += len(batch); p.unconfirmed > p.widest {
		p.widest = p.unconfirmed
	}
	if p.count += len(batch); p.count == published {
		for i, deliveries := range p.fault(p.stored[:]) {
			for _, m := range deliveries {
				p.queues[i] <- m
			}
		}
	}
	return nil
}

func (p *fakePublisher) awaitConfirms() (int, error) {
	time.Sleep(time.Millisecond)
	p.unconfirmed--
	return 1, nil
}

type fakeConsumer struct {
	*fakeBroker
	deliveries chan message
}

func (f *fakeBroker) consumer(string, subscription) (consumer, error) {
	deliveries := make(chan message, 2*published)
	f.queues = append(f.queues, deliveries)
	return fakeConsumer{f, deliveries}, nil
}

func (c fakeConsumer) receive() (message, error) {
	if m, open := <-c.deliveries; open {
		return m, nil
	}
	return message{}, io.EOF
}

func (c fakeConsumer) ack() error  { c.acks.Add(1); return nil }
func (c fakeConsumer) stop() error { close(c.deliveries); return nil }
