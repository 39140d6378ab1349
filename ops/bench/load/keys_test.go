package main

import (
	"regexp"
	"strings"
	"testing"
)

func TestDeviceKeysDoNotRepeatAndUseEveryBinding(t *testing.T) {
	const devices = 200
	asRegexp := strings.NewReplacer("#.", `(\w+\.)*`, ".#", `(\.\w+)*`, "*", `\w+`, ".", `\.`)
	var patterns []*regexp.Regexp
	for device := 0; device < devices; device++ {
		patterns = append(patterns, regexp.MustCompile("^"+asRegexp.Replace(devicePattern(device))+"$"))
	}
	keyOf, seen, used := deviceKeys(devices), map[string]bool{}, map[int]bool{}
	for number := 0; number < 3*devices; number++ {
		key, matches := keyOf(number), 0
		for device, pattern := range patterns {
			if pattern.MatchString(key) {
				used[device] = true
				matches++
			}
		}
		if seen[key] || matches != 1 {
			t.Fatalf("%s: seen before: %t, matches: %d", key, seen[key], matches)
		}
		seen[key] = true
	}
	if len(used) != devices {
		t.Fatalf("%d of %d bindings matched", len(used), devices)
	}
}
