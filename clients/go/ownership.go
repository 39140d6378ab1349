package exchanged

import (
	"context"
	"time"

	pb "exchanged/v1"
)

// An OwnQueue is an exclusive queue that is declared, bound and deleted with one consumer.
type OwnQueue struct {
	Arguments Table
	// Leave their Queue and Exchange empty.
	Bindings []Binding
}

// WithExclusive makes the consumer its queue's only one. Consume fails if there is another.
func WithExclusive() ConsumeOption { return func(s *consumeSettings) { s.exclusive = true } }

// WithOwnQueue declares the queue as exclusive to this consumer. If its name is empty, the daemon
// generates one. After a reconnect the consumer gets a new, empty queue.
func WithOwnQueue(queue OwnQueue) ConsumeOption { return func(s *consumeSettings) { s.own = &queue } }

// Queue is the queue's name. A generated name changes after a reconnect.
func (c *Consumer) Queue() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.queue
}

// resubscribe retries while the daemon still holds the queue for the stream that broke.
func (c *Consumer) resubscribe(life context.Context) (*subscription, error) {
	deadline := time.Now().Add(c.client.conn.timeout)
	for pauses := (pauses{}); ; {
		pauses.wait(life)
		s, err := c.subscribe(life)
		if err == nil || !isTaken(ErrorOf(err).Reason) || time.Now().After(deadline) {
			return s, err
		}
	}
}

func isTaken(reason string) bool { return reason == "EXCLUSIVE_CONSUMER" || reason == "QUEUE_LOCKED" }

func encodeOwnQueue(queue *OwnQueue) (*pb.OwnQueue, error) {
	if queue == nil {
		return nil, nil
	}
	arguments, err := encodeTable("Arguments", queue.Arguments)
	if err != nil {
		return nil, err
	}
	own := &pb.OwnQueue{Arguments: arguments}
	for _, b := range queue.Bindings {
		if b.Queue != "" || b.Exchange != "" {
			return nil, invalid("INVALID_BINDING", "give the bindings of an own queue no Queue or Exchange")
		}
		if arguments, err = encodeTable("Arguments", b.Arguments); err != nil {
			return nil, err
		}
		own.Bindings = append(own.Bindings, &pb.Binding{Source: b.Source, Key: b.Key, Arguments: arguments})
	}
	return own, nil
}
