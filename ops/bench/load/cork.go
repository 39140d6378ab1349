// One write for a batch. amqp091-go flushes after every frame, three times a message, which would
// spend the cores that RabbitMQ needs on system calls that the gRPC client does not make.

package main

import (
	"bytes"
	"io"
	"sync"
)

type corkedConn struct {
	// Not a net.Conn: given one, the client wakes a goroutine at every frame to move a deadline.
	io.ReadWriteCloser
	mutex  sync.Mutex // the client writes heartbeats from a goroutine of its own
	corked bool
	held   bytes.Buffer
}

func (c *corkedConn) Write(data []byte) (int, error) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if c.corked {
		return c.held.Write(data)
	}
	return c.ReadWriteCloser.Write(data)
}

func (c *corkedConn) cork() {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	c.corked = true
}

func (c *corkedConn) uncork() error {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	c.corked = false
	_, err := c.held.WriteTo(c.ReadWriteCloser)
	return err
}
