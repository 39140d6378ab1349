// Processor time, of this program and of the broker.

package main

import (
	"bytes"
	"fmt"
	"os"
	"strconv"
	"syscall"
	"time"
)

// The unit of the times in /proc, on every architecture that Linux runs this on.
const tick = 10 * time.Millisecond

func ownCPUTime() time.Duration {
	var usage syscall.Rusage
	if err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage); err != nil {
		panic(err)
	}
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// cpuTimeOf skips a process that has ended.
func cpuTimeOf(pids []int) (total time.Duration) {
	for _, pid := range pids {
		stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
		if err != nil {
			continue
		}
		afterName := bytes.Fields(stat[bytes.LastIndexByte(stat, ')')+1:])
		userAndSystem := afterName[11:13]
		for _, field := range userAndSystem {
			ticks, _ := strconv.Atoi(string(field))
			total += time.Duration(ticks) * tick
		}
	}
	return total
}
