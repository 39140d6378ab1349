// The messages of a run. Each follows from its number, so the consumer can tell a lost, doubled,
// reordered or damaged one without keeping any.

package main

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand"
	"time"
)

// A body starts with its number and the time of its publish.
const stampBytes = 16

type series struct {
	key        func(number int) string
	headerSets int
	filler     []byte
	mark       func(m *message, serial uint64)
	// Counting from the clock keeps the marks of one run apart from those of the next.
	firstSerial uint64
	isTask      bool
}

func newSeries(w workload, t topology) series {
	s := series{
		key: newKeys(w), headerSets: len(t.headerSets), filler: make([]byte, w.BodyBytes-stampBytes),
		mark: marks[w.Own], firstSerial: uint64(time.Now().UnixNano()), isTask: w.Own == "task",
	}
	if t.entrance() == "" {
		s.key = func(int) string { return t.queues[0] }
	}
	rand.New(rand.NewSource(1)).Read(s.filler)
	return s
}

// write reuses the body that it gave m before.
func (s series) write(m *message, number int, sent time.Duration) {
	if m.body == nil {
		m.body = append(make([]byte, stampBytes), s.filler...)
	}
	binary.BigEndian.PutUint64(m.body, uint64(number))
	binary.BigEndian.PutUint64(m.body[8:], uint64(sent))
	m.routingKey, m.headerSet = s.key(number), number%s.headerSets
	s.mark(m, s.firstSerial+uint64(number))
}

func (s series) read(m message) (number int, sent time.Duration, err error) {
	if len(m.body) < stampBytes || !bytes.Equal(m.body[stampBytes:], s.filler) || m.body[0] != 0 {
		return 0, 0, errors.New("a message came with a changed body")
	}
	number = int(binary.BigEndian.Uint64(m.body))
	if m.routingKey != s.key(number) {
		return 0, 0, fmt.Errorf("message %d came with the routing key %q", number, m.routingKey)
	}
	if s.isTask && m.correlationID != identifier(s.firstSerial+uint64(number)) {
		return 0, 0, fmt.Errorf("message %d came with the correlation id %q", number, m.correlationID)
	}
	return number, time.Duration(binary.BigEndian.Uint64(m.body[8:])), nil
}
