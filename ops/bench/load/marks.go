// What a workload can give each message of its own: a task's headers, a due time, a TTL or a key.

package main

import (
	"fmt"
	"time"
)

// Each is given a number that no other message has, also in another run.
var marks = map[string]func(m *message, serial uint64){
	"":     func(*message, uint64) {},
	"task": markAsTask,
	"due": func(m *message, serial uint64) {
		m.headers = table{"x-delay": (6*time.Hour + within(24*time.Hour, serial)).Milliseconds()}
	},
	"ttl": func(m *message, serial uint64) { m.ttl = time.Hour + within(time.Hour, serial) },
	"key": func(m *message, serial uint64) { m.idempotencyKey = identifier(serial) },
}

// As Celery sends them: a dozen headers, of which some differ in every message and two are nested.
func markAsTask(m *message, serial uint64) {
	id := identifier(serial)
	m.contentType, m.correlationID = "application/json", id
	m.headers = table{
		"lang": "py", "task": "shop.send_receipt", "origin": "gen1@web",
		"id": id, "root_id": id, "parent_id": nil,
		"eta": nil, "expires": nil, "retries": int32(0),
		"timelimit": []any{nil, nil}, "stamps": table{},
		"argsrepr":    fmt.Sprintf("(%d,)", serial%1_000_000),
		"traceparent": "00-" + id + "-00f067aa0ba902b7-01",
	}
}

// scatter maps different numbers to different ones, in no useful order.
func scatter(serial uint64) uint64 {
	serial *= 0x9e3779b97f4a7c15
	return (serial ^ serial>>32) * 0xd6e8feb86659fd93
}

// Like a random UUID, it gives an index no locality.
func identifier(serial uint64) string { return fmt.Sprintf("%016x%016x", scatter(serial), serial) }

func within(span time.Duration, serial uint64) time.Duration {
	return time.Duration(scatter(serial)>>16%uint64(span.Milliseconds())) * time.Millisecond
}
