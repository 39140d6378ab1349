// The driver for RabbitMQ and for exchanged's AMQP door, with persistent messages and publisher
// confirms. The option queue_type chooses classic or quorum queues.

package main

import (
	"context"
	"errors"
	"io"
	"net"

	amqp "github.com/rabbitmq/amqp091-go"
)

const (
	consumerTag = "bench"
	durable     = true
	// More than any window: a full channel would stall the client's reader.
	confirmBacklog = 1 << 13
)

var errChannelClosed = errors.New("the channel was closed")

type rabbitDriver struct {
	address   string
	arguments amqp.Table
	admin     *amqp.Channel
}

type link struct {
	socket     *corkedConn
	connection *amqp.Connection
	channel    *amqp.Channel
}

func dialRabbitMQ(address string) (link, error) {
	tcp, err := net.Dial("tcp", address)
	if err != nil {
		return link{}, err
	}
	socket := &corkedConn{ReadWriteCloser: tcp}
	conn, err := amqp.Open(socket, amqp.Config{
		SASL:   []amqp.Authentication{&amqp.PlainAuth{Username: "guest", Password: "guest"}},
		Vhost:  "/",
		Locale: "en_US",
	})
	if err != nil {
		return link{}, err
	}
	channel, err := conn.Channel()
	return link{socket, conn, channel}, err
}

func connectRabbitMQ(address string, options map[string]string) (driver, error) {
	admin, err := dialRabbitMQ(address)
	arguments := amqp.Table{"x-queue-type": options["queue_type"]}
	return rabbitDriver{address, arguments, admin.channel}, err
}

func (d rabbitDriver) declare(t topology) error {
	for _, e := range t.exchanges {
		err := d.admin.ExchangeDeclare(e.name, e.kind, durable, false, false, false, amqp.Table(e.arguments))
		if err != nil {
			return err
		}
	}
	if err := d.declareQueues(d.admin, t); err != nil {
		return err
	}
	for _, b := range t.bindings {
		bind := d.admin.QueueBind
		if b.toExchange {
			bind = d.admin.ExchangeBind
		}
		if err := bind(b.destination, b.key, b.source, false, amqp.Table(b.arguments)); err != nil {
			return err
		}
	}
	return nil
}

func (d rabbitDriver) declareQueues(channel *amqp.Channel, t topology) error {
	for _, name := range t.queues {
		if _, err := channel.QueueDeclare(name, durable, false, false, false, d.arguments); err != nil {
			return err
		}
	}
	return nil
}

func (d rabbitDriver) depth(queue string) (int, error) {
	found, err := d.admin.QueueInspect(queue)
	return found.Messages, err
}

func (d rabbitDriver) remove(t topology) (left int, err error) {
	for _, name := range t.queues {
		dropped, err := d.admin.QueueDelete(name, false, false, false)
		if err != nil {
			return 0, err
		}
		left += dropped
	}
	for _, e := range t.exchanges {
		if err := d.admin.ExchangeDelete(e.name, false, false); err != nil {
			return 0, err
		}
	}
	return left, nil
}

type rabbitPublisher struct {
	link
	confirms   chan amqp.Confirmation
	exchange   string
	headerSets []table
}

func (d rabbitDriver) publisher(t topology) (publisher, error) {
	link, err := dialRabbitMQ(d.address)
	if err != nil {
		return nil, err
	}
	return newRabbitPublisher(link, t, confirmBacklog)
}

func newRabbitPublisher(l link, t topology, mostUnconfirmed int) (rabbitPublisher, error) {
	confirms := l.channel.NotifyPublish(make(chan amqp.Confirmation, mostUnconfirmed))
	return rabbitPublisher{l, confirms, t.entrance(), t.headerSets}, l.channel.Confirm(false)
}

func (t table) forAMQP() amqp.Table {
	converted := make(amqp.Table, len(t))
	for name, value := range t {
		if nested, is := value.(table); is {
			value = nested.forAMQP()
		}
		converted[name] = value
	}
	return converted
}

func (p rabbitPublisher) send(batch []message) error {
	// A lone message is written as the client writes it for any application.
	if len(batch) > 1 {
		p.socket.cork()
	}
	for _, m := range batch {
		out := amqp.Publishing{
			DeliveryMode: amqp.Persistent, Headers: amqp.Table(p.headerSets[m.headerSet]), Body: m.body,
			ContentType: m.contentType, CorrelationId: m.correlationID,
		}
		if m.headers != nil {
			out.Headers = m.headers.forAMQP()
		}
		err := p.channel.PublishWithContext(context.Background(), p.exchange, m.routingKey, false, false, out)
		if err != nil {
			return err
		}
	}
	return p.socket.uncork()
}

func (p rabbitPublisher) awaitConfirms() (int, error) {
	confirm, open := <-p.confirms
	if !open {
		return 0, errChannelClosed
	}
	if !confirm.Ack {
		return 0, errors.New("a message was refused")
	}
	return 1, nil
}

type rabbitConsumer struct {
	channel    *amqp.Channel
	deliveries <-chan amqp.Delivery
	lastTag    uint64
	multiple   bool
}

func (d rabbitDriver) consumer(queue string, s subscription) (consumer, error) {
	return d.subscribe(queue, s)
}

func (d rabbitDriver) subscribe(queue string, s subscription) (*rabbitConsumer, error) {
	link, err := dialRabbitMQ(d.address)
	if err != nil {
		return nil, err
	}
	if err := link.channel.Qos(s.prefetch, 0, false); err != nil {
		return nil, err
	}
	deliveries, err := link.channel.Consume(queue, consumerTag, false, false, false, false, nil)
	return &rabbitConsumer{channel: link.channel, deliveries: deliveries, multiple: s.ackEvery > 1}, err
}

func (c *rabbitConsumer) receive() (message, error) {
	delivery, open := <-c.deliveries
	if !open {
		return message{}, io.EOF
	}
	return c.take(delivery), nil
}

func (c *rabbitConsumer) take(delivery amqp.Delivery) message {
	c.lastTag = delivery.DeliveryTag
	return message{routingKey: delivery.RoutingKey, body: delivery.Body, correlationID: delivery.CorrelationId}
}

func (c *rabbitConsumer) ack() error { return c.channel.Ack(c.lastTag, c.multiple) }

func (c *rabbitConsumer) stop() error {
	if err := c.channel.Cancel(consumerTag, false); err != nil {
		return err
	}
	// A delivery that this drops goes back to the queue, where remove finds it.
	return c.channel.Close()
}
