// The patterns of traffic: who publishes and who consumes, and which part of that is timed.

package main

import (
	"errors"
	"time"
)

var patterns = map[string]func(r *run, d driver) error{
	"stream":  stream,
	"drain":   drain,
	"get":     get,
	"call":    call,
	"connect": connectEachTime,
	"fill":    fillOnly,
	"flood":   flood,
}

var errUnsupported = errors.New("this driver cannot run that pattern")

// Publishers and consumers work at the same time.
func stream(r *run, d driver) error {
	return r.timeBoth(d.publisher, d.consumer)
}

// Consumers work off a backlog.
func drain(r *run, d driver) error {
	if err := r.publishAll(d.publisher, together); err != nil {
		return err
	}
	return r.consumeAll(d.consumer, r.subscription(), r.time)
}

// One client works off a backlog, and asks for each message.
func get(r *run, d driver) error {
	p, able := d.(pollingDriver)
	if !able {
		return errUnsupported
	}
	if err := r.publishAll(d.publisher, together); err != nil {
		return err
	}
	return r.consumeAll(p.poller, r.subscription(), r.time)
}

// A caller waits for the reply to each request.
func call(r *run, d driver) error {
	amqp, able := d.(rabbitDriver)
	if !able {
		return errUnsupported
	}
	return r.timeBoth(amqp.caller, amqp.responder)
}

// Each message is published on a new connection. They are read afterwards, as a check.
func connectEachTime(r *run, d driver) error {
	amqp, able := d.(rabbitDriver)
	if !able {
		return errUnsupported
	}
	if err := r.publishAll(amqp.visitor, r.time); err != nil {
		return err
	}
	return r.consumeAll(d.consumer, inBulk, together)
}

// Nobody consumes. The broker must still hold every message at the end.
func fillOnly(r *run, d driver) error {
	r.kept = r.messages
	return r.publishAll(d.publisher, r.time)
}

// Publishers go flat out for a fixed time. Then a second consumer helps to read the backlog, as a
// check.
func flood(r *run, d driver) error {
	r.shareQueues()
	consumers, err := r.consumers(d.consumer, r.subscription())
	if err != nil {
		return err
	}
	publishers, err := r.publishers(d.publisher)
	if err != nil {
		return err
	}
	published := make(chan struct{})
	publish := func() error {
		defer close(published)
		return together(publishers...)
	}
	wait := func() error {
		select {
		case <-time.After(r.floodTime):
		case <-published:
		}
		r.flooded = &counts{int(r.confirmed.Load()), int(r.delivered.Load())}
		return nil
	}
	judge := func() error {
		if err := r.time(wait); err != nil {
			return err
		}
		r.halted.Store(true)
		return r.consumeAll(d.consumer, inBulk, together)
	}
	return together(append(consumers, publish, judge)...)
}
