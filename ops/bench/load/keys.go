// Routing keys: a fixed set that is used in turn, or keys of devices, which do not repeat.

package main

import (
	"fmt"
	"strconv"
	"time"
)

const (
	sites = 100
	// A prime, so that the walk comes to every device, and not in the order of their bindings.
	deviceStride = 1_000_003
)

// Of a site and a device. The last is a literal, which only one key can match.
var devicePatterns = [...]string{
	"bench.site%[1]d.device%[2]d.*",
	"bench.*.device%[2]d.#",
	"#.device%[2]d.*",
	"bench.site%[1]d.device%[2]d.hello",
}

func devicePattern(device int) string {
	return fmt.Sprintf(devicePatterns[device%len(devicePatterns)], device%sites, device)
}

// newKeys gives the function from a message's number to its routing key.
func newKeys(w workload) func(number int) string {
	if w.Devices > 0 {
		return deviceKeys(w.Devices)
	}
	keys := make([]string, w.RoutingKeys)
	for i := range keys {
		keys[i] = fmt.Sprintf("bench.group%d.key%d", i%10, i)
	}
	return func(number int) string { return keys[number%len(keys)] }
}

// Each key matches the pattern of exactly one device.
func deviceKeys(devices int) func(number int) string {
	// Counting from the clock keeps the keys of one run apart from those of the next.
	firstSerial := time.Now().UnixNano()
	return func(number int) string {
		device := number * deviceStride % devices
		literal := device%len(devicePatterns) == len(devicePatterns)-1
		if literal && number >= devices {
			// Its one key has been used, so its neighbour takes the turn.
			device, literal = device-1, false
		}
		key := append(make([]byte, 0, 64), "bench.site"...)
		key = append(strconv.AppendInt(key, int64(device%sites), 10), ".device"...)
		key = append(strconv.AppendInt(key, int64(device), 10), '.')
		if literal {
			return string(append(key, "hello"...))
		}
		return string(strconv.AppendInt(key, firstSerial+int64(number), 36))
	}
}
