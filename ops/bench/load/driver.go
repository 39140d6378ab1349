// What a broker's client must offer. Drivers only translate: the window, the batching and the
// checks are elsewhere, so they are the same for every broker.

package main

import "time"

var drivers = map[string]func(address string, options map[string]string) (driver, error){
	"exchanged": connectExchanged,
	"jetstream": connectJetStream,
	"rabbitmq":  connectRabbitMQ,
}

type message struct {
	routingKey string
	body       []byte
	headerSet  int // its place in the topology's headerSets; not set in a delivery
	// The rest is what marks.go sets. A delivery has only the correlationID.
	headers                                    table // in place of the header set
	contentType, correlationID, idempotencyKey string
	ttl                                        time.Duration
}

type subscription struct {
	prefetch int
	ackEvery int
}

// For reading messages that are only checked, and not timed.
var inBulk = subscription{prefetch: 2000, ackEvery: 200}

// Each publisher and each consumer has a connection of its own.
type driver interface {
	declare(t topology) error
	publisher(t topology) (publisher, error)
	consumer(queue string, s subscription) (consumer, error)
	// remove deletes the topology and says how many messages were left in it.
	remove(t topology) (int, error)
}

type pollingDriver interface {
	// A poller asks for one message at a time, and gives io.EOF when the queue is empty.
	poller(queue string, s subscription) (consumer, error)
}

type publisher interface {
	// send does not wait for confirms, and is done with the batch when it returns.
	send(batch []message) error
	// awaitConfirms blocks until more messages are confirmed, and says how many.
	awaitConfirms() (int, error)
}

// The last ack and stop are called while another goroutine waits in receive.
type consumer interface {
	// receive blocks until the next delivery. After stop it gives whatever else had come, and
	// then io.EOF.
	receive() (message, error)
	// ack acknowledges everything received so far.
	ack() error
	// stop ends the subscription. Once it has returned and receive has given io.EOF, the broker
	// has taken the acknowledgements.
	stop() error
}
