package main

import (
	"strings"
	"testing"
	"time"
)

func small(changes ...func(w *workload)) workload {
	w := workload{
		Routing: "topic", Queues: 1, Publishers: 1, BodyBytes: 32, RoutingKeys: 4,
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
	if _, err := measure(f, w, published); err != nil {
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
		"publishers overtaking":  {small(threePublishers), swapping(4, 5), published},
	} {
		r, err := measure(&fakeBroker{fault: c.fault}, c.workload, published)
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
		"early":           {small(delayed), faultless},
	} {
		_, err := measure(&fakeBroker{fault: c.fault}, c.workload, published)
		if err == nil || !strings.Contains(err.Error(), complaint) {
			t.Errorf("want %q, got %v", complaint, err)
		}
	}
}

func TestAMessageLeftInTheQueueFailsTheRun(t *testing.T) {
	_, err := measure(&fakeBroker{fault: faultless, left: 1}, small(), published)
	if err == nil || !strings.Contains(err.Error(), "1 left") {
		t.Fatalf("got %v", err)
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
