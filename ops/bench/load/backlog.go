// Fills a queue that nobody reads, for the peer's part in the benchmark of scale.

package main

import (
	"crypto/rand"
	"errors"
	"time"
)

type backlog struct {
	Seconds float64 `json:"seconds"`
	Depth   int     `json:"depth"`
}

// addBacklog names the exchange and the queue after the workload, and leaves them in place.
func addBacklog(d driver, w workload, messages int) (backlog, error) {
	counter, able := d.(interface{ depth(string) (int, error) })
	if !able {
		return backlog{}, errors.New("this driver cannot tell the depth of a queue")
	}
	began := time.Now()
	if messages > 0 {
		if err := fill(d, w, messages); err != nil {
			return backlog{}, err
		}
	}
	seconds := time.Since(began).Seconds()
	depth, err := counter.depth(w.Name)
	return backlog{seconds, depth}, err
}

func fill(d driver, w workload, messages int) error {
	t := topology{exchanges: []exchange{{w.Name, "topic", nil}}, queues: []string{w.Name}, headerSets: []table{nil}}
	t.bindQueues(w.Name, "#", nil)
	if err := d.declare(t); err != nil {
		return err
	}
	p, err := d.publisher(t)
	if err != nil {
		return err
	}
	batch := make([]message, w.Batch)
	for i := range batch {
		batch[i] = message{routingKey: w.Name, body: make([]byte, w.BodyBytes)}
		if _, err := rand.Read(batch[i].body); err != nil {
			return err
		}
	}
	for sent, confirmed := 0, 0; confirmed < messages && err == nil; {
		if left := messages - sent; left < len(batch) {
			batch = batch[:left]
		}
		if len(batch) > 0 && sent-confirmed+len(batch) <= w.InFlight {
			err = p.send(batch)
			sent += len(batch)
		} else {
			var more int
			more, err = p.awaitConfirms()
			confirmed += more
		}
	}
	return err
}
