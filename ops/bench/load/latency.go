// Collects latencies, and gives their percentiles.

package main

import (
	"sort"
	"sync"
	"time"
)

type latencies struct {
	mutex   sync.Mutex
	seconds []float64
}

type percentiles struct {
	P50 float64 `json:"p50"`
	P99 float64 `json:"p99"`
}

func (l *latencies) add(latency time.Duration) {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	l.seconds = append(l.seconds, latency.Seconds())
}

// percentiles goes by nearest rank, and gives nil if nothing was timed.
func (l *latencies) percentiles() *percentiles {
	if len(l.seconds) == 0 {
		return nil
	}
	sort.Float64s(l.seconds)
	at := func(percent int) float64 { return l.seconds[(len(l.seconds)*percent+99)/100-1] }
	return &percentiles{at(50), at(99)}
}
