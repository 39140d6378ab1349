package main

import (
	"fmt"
	"strings"
	"testing"
	"time"
)

func small(changes ...func(w *workload)) workload {
	w := workload{
		Pattern: "stream", Routing: "topic", Queues: 1, Consumers: 1, Publishers: 1, BodyBytes: 32, RoutingKeys: 4,
		InFlight: 8, Prefetch: 8, Batch: 4,
	}
	for _, change := range changes {
		change(&w)
	}
	return w
}

func twoQueues(w *workload)       { w.Queues = 2 }
func hashed(w *workload)          { w.Routing, w.Queues = "hash", 2 }
func threePublishers(w *workload) { w.Publishers, w.InFlight = 3, 1 }
func twoConsumers(w *workload)    { w.Consumers = 2 }
func tasks(w *workload)           { w.Own = "task" }
func delayed(w *workload)         { w.Routing, w.DelayMS = "delayed", 60_000 }

func queues(each ...[]message) [][]message { return each }
func faultless(m []message) [][]message    { return queues(m) }

func without(m []message, i int) []message { return append(m[:i:i], m[i+1:]...) }

func swapping(i, j int) fault {
	return func(m []message) [][]message { m[i], m[j] = m[j], m[i]; return queues(m) }
}

// With an even number of keys, that keeps each key to one queue.
func evenAndOdd(m []message) [][]message {
	var even, odd []message
	for i, each := range m {
		if i%2 == 0 {
			even = append(even, each)
		} else {
			odd = append(odd, each)
		}
	}
	return queues(even, odd)
}

func TestARunKeepsToTheWindowAndAcknowledgesInBatches(t *testing.T) {
	f, w := &fakeBroker{fault: faultless}, small()
	if _, err := measure(f, job{Workload: w, Messages: published}); err != nil {
		t.Fatal(err)
	}
	if acks := int(f.acks.Load()); f.widest != w.InFlight || acks != (published+w.Batch-1)/w.Batch {
		t.Fatalf("%d in flight, %d acknowledgements", f.widest, acks)
	}
}

func TestAPublisherKeepsToItsLead(t *testing.T) {
	r, err := newRun(small(), published)
	if err != nil {
		t.Fatal(err)
	}
	r.lead = 8
	go func() {
		for r.owed.Load() <= r.lead {
			time.Sleep(time.Millisecond)
		}
		time.Sleep(50 * time.Millisecond)
		r.halted.Store(true)
	}()
	f := &fakeBroker{fault: func([]message) [][]message { return nil }}
	if err := r.publish(&fakePublisher{f, 0}, 0); err != nil || f.count != 8 {
		t.Fatalf("%d published with none delivered, %v", f.count, err)
	}
}

func TestASoundBrokerPasses(t *testing.T) {
	for name, c := range map[string]struct {
		workload  workload
		fault     fault
		delivered int
	}{
		"one queue":              {small(), faultless, published},
		"a copy for each queue":  {small(twoQueues), func(m []message) [][]message { return queues(m, m) }, 2 * published},
		"keys shared out":        {small(hashed), evenAndOdd, published},
		"a queue that gets none": {small(hashed), faultless, published},
		"consumers taking turns": {small(twoConsumers), evenAndOdd, published},
		"publishers overtaking":  {small(threePublishers), swapping(4, 5), published},
	} {
		r, err := measure(&fakeBroker{fault: c.fault}, job{Workload: c.workload, Messages: published})
		if err != nil || r.Confirmed != published || r.Delivered != c.delivered {
			t.Errorf("%s: got %+v, %v", name, r, err)
		}
	}
}

func TestAFaultyBrokerFailsTheRun(t *testing.T) {
	for complaint, c := range map[string]struct {
		workload workload
		fault    fault
	}{
		"6 came where 5":  {small(), func(m []message) [][]message { return queues(without(m, 5)) }},
		"4 came where 5":  {small(), func(m []message) [][]message { m[5] = m[4]; return queues(m) }},
		"9 came where 5":  {small(), swapping(5, 9)},
		"0 came where 25": {small(), func(m []message) [][]message { return queues(append(m, m[0])) }},
		"changed body":    {small(), func(m []message) [][]message { m[5].body[20]++; return queues(m) }},
		"routing key":     {small(), func(m []message) [][]message { m[5].routingKey = "x"; return queues(m) }},
		"8 came where 7":  {small(twoQueues), func(m []message) [][]message { return queues(m, without(m, 7)) }},
		"7 came where 4":  {small(threePublishers), swapping(4, 7)},
		"5 came where 1":  {small(hashed), swapping(1, 5)},
		"24 came where 0": {small(hashed), func(m []message) [][]message { return queues(m[:24], m[24:]) }},
		"to two queues":   {small(hashed), func(m []message) [][]message { return queues(m, m[:1]) }},
		"3 came twice":    {small(twoConsumers), func(m []message) [][]message { return queues(m, m[3:4]) }},
		"6 came where 10": {small(twoConsumers), swapping(5, 9)},
		"correlation id":  {small(tasks), faultless},
		"early":           {small(delayed), faultless},
	} {
		_, err := measure(&fakeBroker{fault: c.fault}, job{Workload: c.workload, Messages: published})
		if err == nil || !strings.Contains(err.Error(), complaint) {
			t.Errorf("want %q, got %v", complaint, err)
		}
	}
}

func TestAMessageLeftInTheQueueFailsTheRun(t *testing.T) {
	_, err := measure(&fakeBroker{fault: faultless, left: 1}, job{Workload: small(), Messages: published})
	if err == nil || !strings.Contains(err.Error(), "1 left") {
		t.Fatalf("got %v", err)
	}
}

func TestAFillMustLeaveEveryMessageInTheBroker(t *testing.T) {
	fill := job{Workload: small(func(w *workload) { w.Pattern = "fill" }), Messages: published}
	for left, passes := range map[int]bool{published - 1: false, published: true, published + 1: false} {
		_, err := measure(&fakeBroker{fault: func([]message) [][]message { return nil }, left: left}, fill)
		if (err == nil) != passes {
			t.Errorf("with %d left, got %v", left, err)
		}
	}
}

func TestMarksDifferFromMessageToMessage(t *testing.T) {
	for _, own := range []string{"task", "due", "ttl", "key"} {
		seen := map[string]bool{}
		for serial := uint64(0); serial < 200; serial++ {
			var m message
			marks[own](&m, serial)
			seen[fmt.Sprint(m)] = true
		}
		if len(seen) != 200 {
			t.Errorf("%s: only %d differ", own, len(seen))
		}
	}
}

func TestPercentilesGoByNearestRank(t *testing.T) {
	var l latencies
	for seconds := 200; seconds > 0; seconds-- {
		l.add(time.Duration(seconds) * time.Second)
	}
	if got := *l.percentiles(); got != (percentiles{100, 198}) {
		t.Fatalf("got %+v", got)
	}
}
