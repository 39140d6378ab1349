// The messages of a run. Each follows from its number, so the consumer can tell a lost, doubled,
// reordered or damaged one without keeping any.

package main

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/rand"
)

const (
	numberBytes = 8
	everyKey    = "bench.*.#"
)

type series struct {
	keys   []string
	filler []byte
}

func newSeries(w workload) series {
	s := series{make([]string, w.RoutingKeys), make([]byte, w.BodyBytes-numberBytes)}
	for i := range s.keys {
		s.keys[i] = fmt.Sprintf("bench.group%d.key%d", i%10, i)
	}
	rand.New(rand.NewSource(1)).Read(s.filler)
	return s
}

// write reuses the memory of m's body.
func (s series) write(m *message, number int) {
	m.routingKey = s.keys[number%len(s.keys)]
	m.body = append(binary.BigEndian.AppendUint64(m.body[:0], uint64(number)), s.filler...)
}

func (s series) check(m message, number int) error {
	if len(m.body) < numberBytes || !bytes.Equal(m.body[numberBytes:], s.filler) {
		return fmt.Errorf("message %d came with a changed body", number)
	}
	if got := binary.BigEndian.Uint64(m.body); got != uint64(number) {
		return fmt.Errorf("message %d came where %d was due", got, number)
	}
	if m.routingKey != s.keys[number%len(s.keys)] {
		return fmt.Errorf("message %d came with the routing key %q", number, m.routingKey)
	}
	return nil
}
