// The driver for RabbitMQ: AMQP 0-9-1 with persistent messages and publisher confirms. The option
// queue_type chooses classic or quorum queues.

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
	// More than any window: a full channel would stall the client's reader.
	confirmBacklog = 1 << 13
)

var errChannelClosed = errors.New("the channel was closed")

type rabbitDriver struct {
	address   string
	arguments amqp.Table
	admin     *amqp.Channel
}

func dialRabbitMQ(address string) (*amqp.Channel, *corkedConn, error) {
	tcp, err := net.Dial("tcp", address)
	if err != nil {
		return nil, nil, err
	}
	socket := &corkedConn{ReadWriteCloser: tcp}
	conn, err := amqp.Open(socket, amqp.Config{
		SASL:   []amqp.Authentication{&amqp.PlainAuth{Username: "guest", Password: "guest"}},
		Vhost:  "/",
		Locale: "en_US",
	})
	if err != nil {
		return nil, nil, err
	}
	channel, err := conn.Channel()
	return channel, socket, err
}

func connectRabbitMQ(address string, options map[string]string) (driver, error) {
	admin, _, err := dialRabbitMQ(address)
	arguments := amqp.Table{"x-queue-type": options["queue_type"]}
	return rabbitDriver{address, arguments, admin}, err
}

func (d rabbitDriver) declare(t topology) error {
	const durable = true
	for _, e := range t.exchanges {
		err := d.admin.ExchangeDeclare(e.name, e.kind, durable, false, false, false, amqp.Table(e.arguments))
		if err != nil {
			return err
		}
	}
	for _, name := range t.queues {
		if _, err := d.admin.QueueDeclare(name, durable, false, false, false, d.arguments); err != nil {
			return err
		}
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
	channel    *amqp.Channel
	socket     *corkedConn
	confirms   chan amqp.Confirmation
	exchange   string
	headerSets []table
}

func (d rabbitDriver) publisher(t topology) (publisher, error) {
	channel, socket, err := dialRabbitMQ(d.address)
	if err != nil {
		return nil, err
	}
	confirms := channel.NotifyPublish(make(chan amqp.Confirmation, confirmBacklog))
	p := rabbitPublisher{channel, socket, confirms, t.exchanges[0].name, t.headerSets}
	return p, channel.Confirm(false)
}

func (p rabbitPublisher) send(batch []message) error {
	p.socket.cork()
	for _, m := range batch {
		out := amqp.Publishing{
			DeliveryMode: amqp.Persistent, Headers: amqp.Table(p.headerSets[m.headerSet]), Body: m.body,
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
}

func (d rabbitDriver) consumer(queue string, prefetch int) (consumer, error) {
	channel, _, err := dialRabbitMQ(d.address)
	if err != nil {
		return nil, err
	}
	if err := channel.Qos(prefetch, 0, false); err != nil {
		return nil, err
	}
	deliveries, err := channel.Consume(queue, consumerTag, false, false, false, false, nil)
	return &rabbitConsumer{channel: channel, deliveries: deliveries}, err
}

func (c *rabbitConsumer) receive() (message, error) {
	delivery, open := <-c.deliveries
	if !open {
		return message{}, io.EOF
	}
	c.lastTag = delivery.DeliveryTag
	return message{routingKey: delivery.RoutingKey, body: delivery.Body}, nil
}

func (c *rabbitConsumer) ack() error {
	const multiple = true
	return c.channel.Ack(c.lastTag, multiple)
}

func (c *rabbitConsumer) stop() error {
	if err := c.channel.Cancel(consumerTag, false); err != nil {
		return err
	}
	// A delivery that this drops goes back to the queue, where remove finds it.
	return c.channel.Close()
}
