// Package exchanged is a client of the exchanged message broker. It batches publishes and
// settlements by itself, and reconnects.
//
// Every method may be called from many goroutines at once.
package exchanged

import (
	"context"
	"sync"

	"google.golang.org/grpc"
)

// A Client works in one virtual host, over one connection.
type Client struct {
	conn      *connection
	publisher *publisher
	closeOnce sync.Once

	mu        sync.Mutex
	closing   bool
	consumers map[*Consumer]struct{}
}

// New makes a client of the daemon at address, which is HOST:PORT. It does not wait for the
// daemon: see WaitReady.
func New(address string, options ...Option) (*Client, error) {
	s := newSettings(address, options)
	conn, err := dial(s)
	if err != nil {
		return nil, err
	}
	return &Client{
		conn:      conn,
		publisher: startPublisher(conn, s.deduplicate),
		consumers: map[*Consumer]struct{}{},
	}, nil
}

// WaitReady returns once the daemon is serving. It does not check the credentials.
func (c *Client) WaitReady(ctx context.Context) error { return c.conn.waitReady(ctx) }

// Conn is for the generated stubs in exchanged/v1. Their calls use the client's TLS and
// credentials, but are not retried, and are limited in time only by their context.
func (c *Client) Conn() grpc.ClientConnInterface { return c.conn }

// Vhost is the client's virtual host, for the requests of the generated stubs.
func (c *Client) Vhost() string { return c.conn.vhost }

// Close flushes the publishes, closes the consumers and then the connection. It returns the first
// error of those steps. A second call returns nil.
func (c *Client) Close() (err error) {
	c.closeOnce.Do(func() {
		consumers := c.beginClosing()
		err = c.publisher.close()
		// Stop them all first, so that an unresponsive daemon costs one timeout in total.
		for _, consumer := range consumers {
			consumer.stop()
		}
		for _, consumer := range consumers {
			if failure := consumer.Close(); err == nil {
				err = failure
			}
		}
		c.conn.close()
	})
	return err
}

func (c *Client) beginClosing() (open []*Consumer) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.closing = true
	for consumer := range c.consumers {
		open = append(open, consumer)
	}
	return open
}

// register adds a consumer for Close to close. It reports false if Close has already begun.
func (c *Client) register(consumer *Consumer) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.closing {
		c.consumers[consumer] = struct{}{}
	}
	return !c.closing
}

func (c *Client) forget(consumer *Consumer) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.consumers, consumer)
}
