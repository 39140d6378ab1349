// The order that a queue must keep. Numbers are dealt in turn to lanes, one for each publisher, or
// for each routing key where the queues share the messages out. Only a lane has an order.

package main

import (
	"fmt"
	"sync/atomic"
)

type order struct {
	due []int // by lane
	// By lane, and common to all queues. Nil if every queue gets every lane.
	taken []atomic.Bool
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
		orders[i] = order{make([]int, lanes), taken}
		for lane := range orders[i].due {
			orders[i].due[lane] = lane
		}
	}
	return orders
}

func (o order) admit(number int) error {
	lane := number % len(o.due)
	if number != o.due[lane] {
		return fmt.Errorf("message %d came where %d was due", number, o.due[lane])
	}
	if number == lane && o.taken != nil && o.taken[lane].Swap(true) {
		return fmt.Errorf("message %d came to two queues", number)
	}
	o.due[lane] += len(o.due)
	return nil
}
