package exchanged

import (
	"bytes"
	"io"
	"net"
	"sync"
	"testing"
)

// A relay is a way to the daemon that can break on the client's side alone.
type relay struct {
	address string

	mu               sync.Mutex
	clients, daemons []net.Conn
	answers          []byte
}

func startRelay(t *testing.T) *relay {
	server, listener := setting(t, "SERVER"), must(net.Listen("tcp", "127.0.0.1:0"))
	t.Cleanup(func() { _ = listener.Close() })
	r := &relay{address: listener.Addr().String()}
	go func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			daemon := must(net.Dial("tcp", server))
			r.mu.Lock()
			r.clients, r.daemons = append(r.clients, client), append(r.daemons, daemon)
			r.mu.Unlock()
			go io.Copy(daemon, client)
			go io.Copy(io.MultiWriter(r, client), daemon)
		}
	}()
	return r
}

func (r *relay) Write(answer []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.answers = append(r.answers, answer...)
	return len(answer), nil
}

func (r *relay) hasAnswered(text string) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return bytes.Contains(r.answers, []byte(text))
}

// breakUnseen cuts the first connection, and returns what tells the daemon of that.
func (r *relay) breakUnseen() func() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	_ = r.clients[0].Close()
	return r.daemons[0].Close
}
