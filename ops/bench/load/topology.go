// The exchanges, queues and bindings of each kind of workload, in terms of no one broker.

package main

import "fmt"

const (
	entrance = "bench"
	everyKey = "bench.*.#"
)

// A table holds headers or arguments. Its values are strings, int32s, int64s, nils, []anys and tables.
type table map[string]any

type exchange struct {
	name, kind string
	arguments  table
}

type binding struct {
	source, destination, key string
	toExchange               bool
	arguments                table
}

type topology struct {
	exchanges  []exchange // messages are published to the first, or else to the default exchange
	queues     []string
	bindings   []binding
	headerSets []table // messages take them in turn
	// Each message reaches one of the queues, and not all.
	partitioned bool
	// It takes longer to declare than a run lasts, so it stays in place for the next run.
	lasting bool
}

var routings = map[string]func(t *topology, w workload){
	"default": func(*topology, workload) {},
	"topic":   routeByTopic,
	"headers": routeByHeaders,
	"hash":    routeByHash,
	"chain":   routeByChain,
	"devices": routeByDevice,
	"delayed": routeAfterDelay,
}

func newTopology(w workload) (topology, error) {
	route, known := routings[w.Routing]
	if !known {
		return topology{}, fmt.Errorf("there is no routing named %q", w.Routing)
	}
	t := topology{headerSets: []table{nil}}
	for i := 0; i < w.Queues; i++ {
		t.queues = append(t.queues, fmt.Sprintf("bench-%s-%d", w.Routing, i))
	}
	route(&t, w)
	return t, nil
}

func (t topology) entrance() string {
	if len(t.exchanges) == 0 {
		return ""
	}
	return t.exchanges[0].name
}

func (t *topology) bindQueues(source, key string, arguments table) {
	for _, queue := range t.queues {
		t.bindings = append(t.bindings, binding{source, queue, key, false, arguments})
	}
}

func routeByTopic(t *topology, _ workload) {
	t.exchanges = []exchange{{entrance, "topic", nil}}
	t.bindQueues(entrance, everyKey, nil)
}

// Every message matches its region's binding, and some match one or two of the other three.
func routeByHeaders(t *topology, _ workload) {
	t.exchanges = []exchange{{entrance, "headers", nil}}
	t.headerSets = nil
	for _, region := range []string{"africa", "america", "asia", "europe", "oceania"} {
		t.bindQueues(entrance, "", table{"x-match": "all", "region": region})
		for _, event := range []string{"created", "paid", "shipped", "returned"} {
			for tier := int64(1); tier <= 3; tier++ {
				t.headerSets = append(t.headerSets, table{"region": region, "event": event, "tier": tier})
			}
		}
	}
	t.bindQueues(entrance, "", table{"x-match": "all", "event": "paid", "tier": int64(1)})
	t.bindQueues(entrance, "", table{"x-match": "all", "event": "shipped", "region": "asia"})
	t.bindQueues(entrance, "", table{"x-match": "any", "event": "returned", "tier": int64(3)})
}

func routeByHash(t *topology, _ workload) {
	const weight = "10"
	t.exchanges = []exchange{{entrance, "x-consistent-hash", nil}}
	t.bindQueues(entrance, weight, nil)
	t.partitioned = true
}

func routeByChain(t *topology, _ workload) {
	const middle, last = "bench-middle", "bench-last"
	t.exchanges = []exchange{{entrance, "topic", nil}, {middle, "fanout", nil}, {last, "topic", nil}}
	t.bindings = []binding{{entrance, middle, "bench.#", true, nil}, {middle, last, "", true, nil}}
	t.bindQueues(last, everyKey, nil)
}

func routeByDevice(t *topology, w workload) {
	name := fmt.Sprintf("bench-%d-devices", w.Devices)
	t.exchanges = []exchange{{name, "topic", nil}}
	for device := 0; device < w.Devices; device++ {
		t.bindQueues(name, devicePattern(device), nil)
	}
	t.lasting = true
}

func routeAfterDelay(t *topology, w workload) {
	t.exchanges = []exchange{{entrance, "x-delayed-message", table{"x-delayed-type": "topic"}}}
	t.bindQueues(entrance, everyKey, nil)
	t.headerSets = []table{{"x-delay": int64(w.DelayMS)}}
}
