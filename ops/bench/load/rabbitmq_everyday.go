// The AMQP driver's other clients: basic.get, request and reply, and a connection for each message.

package main

import (
	"bytes"
	"context"
	"errors"
	"io"

	amqp "github.com/rabbitmq/amqp091-go"
)

const directReplyTo = "amq.rabbitmq.reply-to"

type rabbitPoller struct {
	rabbitConsumer
	queue string
}

func (d rabbitDriver) poller(queue string, _ subscription) (consumer, error) {
	link, err := dialRabbitMQ(d.address)
	return &rabbitPoller{rabbitConsumer{channel: link.channel}, queue}, err
}

func (p *rabbitPoller) receive() (message, error) {
	delivery, found, err := p.channel.Get(p.queue, false)
	if err == nil && !found {
		err = io.EOF
	}
	return p.take(delivery), err
}

func (p *rabbitPoller) stop() error { return nil }

// A caller's requests are transient, and the reply takes the place of the confirm.
type rabbitCaller struct {
	channel *amqp.Channel
	replies <-chan amqp.Delivery
	request []byte
}

func (d rabbitDriver) caller(topology) (publisher, error) {
	link, err := dialRabbitMQ(d.address)
	if err != nil {
		return nil, err
	}
	const autoAck = true
	replies, err := link.channel.Consume(directReplyTo, consumerTag, autoAck, false, false, false, nil)
	return &rabbitCaller{channel: link.channel, replies: replies}, err
}

func (c *rabbitCaller) send(batch []message) error {
	c.request = append(c.request[:0], batch[0].body...)
	out := amqp.Publishing{ReplyTo: directReplyTo, Body: c.request}
	return c.channel.PublishWithContext(context.Background(), "", batch[0].routingKey, false, false, out)
}

func (c *rabbitCaller) awaitConfirms() (int, error) {
	reply, open := <-c.replies
	if !open {
		return 0, errChannelClosed
	}
	if !bytes.Equal(reply.Body, c.request) {
		return 0, errors.New("a reply did not match its request")
	}
	return 1, nil
}

// A responder sends each request's body back.
type rabbitResponder struct{ *rabbitConsumer }

func (d rabbitDriver) responder(queue string, s subscription) (consumer, error) {
	c, err := d.subscribe(queue, s)
	return rabbitResponder{c}, err
}

func (r rabbitResponder) receive() (message, error) {
	request, open := <-r.deliveries
	if !open {
		return message{}, io.EOF
	}
	reply := amqp.Publishing{Body: request.Body}
	return r.take(request), r.channel.PublishWithContext(context.Background(), "", request.ReplyTo, false, false, reply)
}

// A visitor does as a web request would: it connects, declares, publishes with a confirm, and closes.
type rabbitVisitor struct {
	driver   rabbitDriver
	topology topology
	visit    rabbitPublisher
}

func (d rabbitDriver) visitor(t topology) (publisher, error) {
	return &rabbitVisitor{driver: d, topology: t}, nil
}

func (v *rabbitVisitor) send(batch []message) error {
	link, err := dialRabbitMQ(v.driver.address)
	if err != nil {
		return err
	}
	if err := v.driver.declareQueues(link.channel, v.topology); err != nil {
		return err
	}
	if v.visit, err = newRabbitPublisher(link, v.topology, len(batch)); err != nil {
		return err
	}
	return v.visit.send(batch)
}

func (v *rabbitVisitor) awaitConfirms() (int, error) {
	count, err := v.visit.awaitConfirms()
	if err != nil {
		return 0, err
	}
	return count, v.visit.connection.Close()
}
