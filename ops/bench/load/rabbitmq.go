// The driver for RabbitMQ: AMQP 0-9-1 with persistent messages and publisher confirms. The option
// queue_type chooses classic or quorum queues, and queue_mode can make a classic one lazy.

package main

import (
	"context"
	"errors"
	"net"

	amqp "github.com/rabbitmq/amqp091-go"
)

const (
	consumerTag = "bench"
	// More than any window: a full channel would stall the client's reader.
	confirmBacklog = 1 << 16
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
	if mode, given := options["queue_mode"]; given {
		arguments["x-queue-mode"] = mode
	}
	return rabbitDriver{address, arguments, admin}, err
}

func (d rabbitDriver) declare(t topology) error {
	const durable = true
	err := d.admin.ExchangeDeclare(t.exchange, t.exchangeType, durable, false, false, false, nil)
	if err != nil {
		return err
	}
	_, err = d.admin.QueueDeclare(t.queue, durable, false, false, false, d.arguments)
	if err != nil {
		return err
	}
	return d.admin.QueueBind(t.queue, t.bindingKey, t.exchange, false, nil)
}

func (d rabbitDriver) depth(queue string) (int, error) {
	found, err := d.admin.QueueInspect(queue)
	return found.Messages, err
}

func (d rabbitDriver) remove(t topology) (int, error) {
	left, err := d.admin.QueueDelete(t.queue, false, false, false)
	if err != nil {
		return 0, err
	}
	return left, d.admin.ExchangeDelete(t.exchange, false, false)
}

type rabbitPublisher struct {
	channel  *amqp.Channel
	socket   *corkedConn
	confirms chan amqp.Confirmation
	exchange string
}

func (d rabbitDriver) publisher(exchange string) (publisher, error) {
	channel, socket, err := dialRabbitMQ(d.address)
	if err != nil {
		return nil, err
	}
	confirms := channel.NotifyPublish(make(chan amqp.Confirmation, confirmBacklog))
	return rabbitPublisher{channel, socket, confirms, exchange}, channel.Confirm(false)
}

func (p rabbitPublisher) send(batch []message) error {
	p.socket.cork()
	for _, m := range batch {
		err := p.channel.PublishWithContext(context.Background(), p.exchange, m.routingKey,
			false, false, amqp.Publishing{DeliveryMode: amqp.Persistent, Body: m.body})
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
		return message{}, errChannelClosed
	}
	c.lastTag = delivery.DeliveryTag
	return message{delivery.RoutingKey, delivery.Body}, nil
}

func (c *rabbitConsumer) ack() error {
	const multiple = true
	return c.channel.Ack(c.lastTag, multiple)
}

func (c *rabbitConsumer) finish() (int, error) {
	if err := c.channel.Cancel(consumerTag, false); err != nil {
		return 0, err
	}
	extra := 0
	for range c.deliveries {
		extra++
	}
	return extra, c.channel.Close()
}
