// The order that a queue must keep. Numbers are dealt in turn to lanes, one for each publisher, or
// for each routing key where the queues share the messages out. Only a lane has an order.

package main

import (
	"fmt"
	"sync"
	"sync/atomic"
)

type order struct {
	due []int // by lane
	// By lane, and common to all queues. Nil if every queue gets every lane.
	taken []atomic.Bool
	// Common to a queue's consumers, if it has several. Each of them then sees a lane with gaps.
	shared *ledger
}

// A ledger has a bit for each number that has arrived.
type ledger struct {
	mutex sync.Mutex
	words []uint64
}

func (l *ledger) enter(number int) error {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	word, bit := number/64, uint64(1)<<(number%64)
	for len(l.words) <= word {
		l.words = append(l.words, 0)
	}
	if l.words[word]&bit != 0 {
		return fmt.Errorf("message %d came twice", number)
	}
	l.words[word] |= bit
	return nil
}

// newOrders gives one for each queue.
func newOrders(w workload, t topology) []order {
	lanes := w.Publishers
	var taken []atomic.Bool
	if t.partitioned {
		lanes = w.RoutingKeys
		taken = make([]atomic.Bool, lanes)
	}
	orders := make([]order, len(t.queues))
	for i := range orders {
		orders[i] = order{due: make([]int, lanes), taken: taken}
		for lane := range orders[i].due {
			orders[i].due[lane] = lane
		}
	}
	return orders
}

// forConsumer gives a copy that keeps a consumer's own place in each lane.
func (o order) forConsumer() order {
	o.due = append([]int(nil), o.due...)
	return o
}

func (o order) admit(number int) error {
	lane := number % len(o.due)
	if o.shared != nil && number >= o.due[lane] {
		o.due[lane] = number + len(o.due)
		return o.shared.enter(number)
	}
	if number != o.due[lane] {
		return fmt.Errorf("message %d came where %d was due", number, o.due[lane])
	}
	if number == lane && o.taken != nil && o.taken[lane].Swap(true) {
		return fmt.Errorf("message %d came to two queues", number)
	}
	o.due[lane] += len(o.due)
	return nil
}
