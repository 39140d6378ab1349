// Command load measures one run of one workload against one broker. It reads a job as JSON on
// standard input and writes the result as JSON on standard output.
package main

import (
	"encoding/json"
	"fmt"
	"os"
	"runtime/debug"
)

// A workload has the fields of Workload in workloads.py, which explains them.
type workload struct {
	Name        string `json:"name"`
	Key         string `json:"key"`
	Pattern     string `json:"pattern"`
	Own         string `json:"own"`
	Routing     string `json:"routing"`
	Queues      int    `json:"queues"`
	Publishers  int    `json:"publishers"`
	Consumers   int    `json:"consumers"`
	Devices     int    `json:"devices"`
	DelayMS     int    `json:"delay_ms"`
	BodyBytes   int    `json:"body_bytes"`
	RoutingKeys int    `json:"routing_keys"`
	InFlight    int    `json:"in_flight"`
	Prefetch    int    `json:"prefetch"`
	Batch       int    `json:"batch"`
	AckEach     bool   `json:"ack_each"`
}

type job struct {
	Driver   string            `json:"driver"`
	Address  string            `json:"address"`
	Options  map[string]string `json:"options"`
	Messages int               `json:"messages"`
	Seconds  int               `json:"seconds"` // if given, it takes the place of messages
	Workload workload          `json:"workload"`
	Backlog  bool              `json:"backlog"`
	// The longest that the pattern "flood" publishes.
	FloodSeconds float64 `json:"flood_seconds"`
	BrokerPIDs   []int   `json:"broker_pids"`
}

type result struct {
	Seconds          float64      `json:"seconds"`
	CPUSeconds       float64      `json:"cpu_seconds"`
	Confirmed        int          `json:"confirmed"`
	Delivered        int          `json:"delivered"`
	ConfirmLatency   *percentiles `json:"confirm_latency,omitempty"`
	DeliveryLatency  *percentiles `json:"delivery_latency,omitempty"`
	BrokerCPUSeconds float64      `json:"broker_cpu_seconds"`
	Flood            *counts      `json:"flood,omitempty"` // at the moment when its time was up
}

type counts struct {
	Confirmed int `json:"confirmed"`
	Delivered int `json:"delivered"`
}

// In a job of so many seconds, one for each second comes before the result.
type progress struct {
	Second    int `json:"second"`
	Delivered int `json:"delivered"`
}

func main() {
	// The live heap is tiny, so by default the collector runs all the time, on the broker's cores.
	debug.SetGCPercent(1000)
	debug.SetMemoryLimit(1 << 30)
	if err := runJob(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func runJob() error {
	var j job
	decoder := json.NewDecoder(os.Stdin)
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&j); err != nil {
		return fmt.Errorf("reading the job: %w", err)
	}
	connect, known := drivers[j.Driver]
	if !known {
		return fmt.Errorf("there is no driver named %q", j.Driver)
	}
	d, err := connect(j.Address, j.Options)
	if err != nil {
		return fmt.Errorf("connecting: %w", err)
	}
	output := json.NewEncoder(os.Stdout)
	var r any
	switch {
	case j.Backlog:
		r, err = addBacklog(d, j.Workload, j.Messages)
	case j.Seconds > 0:
		r, err = measureSteadily(d, j.Workload, j.Seconds, func(p progress) error { return output.Encode(p) })
	default:
		r, err = measure(d, j)
	}
	if err != nil {
		return err
	}
	return output.Encode(r)
}
