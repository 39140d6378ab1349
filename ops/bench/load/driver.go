// What a broker's client must offer. Drivers only translate: the window, the batching and the
// checks are in measure.go, so they are the same for every broker.

package main

var drivers = map[string]func(address string, options map[string]string) (driver, error){
	"exchanged": connectExchanged,
	"rabbitmq":  connectRabbitMQ,
}

type topology struct {
	exchange, exchangeType, queue, bindingKey string
}

type message struct {
	routingKey string
	body       []byte
}

// Each publisher and each consumer has a connection of its own.
type driver interface {
	declare(t topology) error
	publisher(exchange string) (publisher, error)
	consumer(queue string, prefetch int) (consumer, error)
	// remove deletes the topology and says how many messages were left in it.
	remove(t topology) (int, error)
}

// The two methods are called from two goroutines.
type publisher interface {
	// send does not wait for confirms, and is done with the batch when it returns.
	send(batch []message) error
	// awaitConfirms blocks until more messages are confirmed, and says how many.
	awaitConfirms() (int, error)
}

type consumer interface {
	// receive blocks until the next delivery.
	receive() (message, error)
	// ack acknowledges everything received so far, in one frame.
	ack() error
	// finish returns once the broker has taken the acknowledgements, and says how many
	// deliveries had come that were never received.
	finish() (int, error)
}
