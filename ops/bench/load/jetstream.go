// The driver for NATS JetStream. A stream in files stands for the exchange, and a durable push
// consumer for each queue.

package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/nats-io/nats.go"
)

// Longer than any run: the job's own limit ends one that hangs, and nothing is sent twice.
const patience = time.Hour

type jetStreamDriver struct {
	address string
	admin   nats.JetStreamContext
}

func dialJetStream(address string) (*nats.Conn, nats.JetStreamContext, error) {
	conn, err := nats.Connect(address, nats.NoReconnect())
	if err != nil {
		return nil, nil, err
	}
	js, err := conn.JetStream(nats.PublishAsyncMaxPending(confirmBacklog), nats.MaxWait(patience))
	return conn, js, err
}

func connectJetStream(address string, _ map[string]string) (driver, error) {
	_, admin, err := dialJetStream(address)
	return jetStreamDriver{address, admin}, err
}

func (d jetStreamDriver) declare(t topology) error {
	subjects := []string{"bench.*.>"}
	if t.entrance() == "" {
		subjects = t.queues
	} else if len(t.exchanges) != 1 || t.exchanges[0].kind != "topic" || t.lasting {
		return errors.New("a stream can only stand for one topic exchange that passes every key")
	}
	// By default a stream keeps what was acknowledged, which is the least work for it.
	_, err := d.admin.AddStream(&nats.StreamConfig{
		Name: entrance, Subjects: subjects, Storage: nats.FileStorage,
	})
	return err
}

func (d jetStreamDriver) remove(t topology) (left int, err error) {
	for _, name := range t.queues {
		info, err := d.admin.ConsumerInfo(entrance, name)
		if err != nil {
			return 0, err
		}
		left += int(info.NumPending) + info.NumAckPending
	}
	return left, d.admin.DeleteStream(entrance)
}

type jetStreamPublisher struct {
	js          nats.JetStreamContext
	unconfirmed []nats.PubAckFuture
}

func (d jetStreamDriver) publisher(topology) (publisher, error) {
	_, js, err := dialJetStream(d.address)
	return &jetStreamPublisher{js: js}, err
}

// The client gathers what is published into large writes by itself.
func (p *jetStreamPublisher) send(batch []message) error {
	for _, m := range batch {
		future, err := p.js.PublishAsync(m.routingKey, m.body)
		if err != nil {
			return err
		}
		p.unconfirmed = append(p.unconfirmed, future)
	}
	return nil
}

func (p *jetStreamPublisher) awaitConfirms() (int, error) {
	oldest := p.unconfirmed[0]
	p.unconfirmed = p.unconfirmed[1:]
	select {
	case <-oldest.Ok():
		return 1, nil
	case err := <-oldest.Err():
		return 0, err
	}
}

type jetStreamConsumer struct {
	conn    *nats.Conn
	inbox   *nats.Subscription
	stopped context.Context
	cancel  func()
	// The subject that acknowledges the last delivery, and with it all before.
	ackSubject string
}

func (d jetStreamDriver) consumer(queue string, s subscription) (consumer, error) {
	conn, js, err := dialJetStream(d.address)
	if err != nil {
		return nil, err
	}
	c := &jetStreamConsumer{conn: conn}
	c.stopped, c.cancel = context.WithCancel(context.Background())
	if c.inbox, err = conn.SubscribeSync(nats.NewInbox()); err != nil {
		return nil, err
	}
	// A window of large bodies is beyond the default limit, at which the client drops messages.
	const unlimited = -1
	if err := c.inbox.SetPendingLimits(unlimited, unlimited); err != nil {
		return nil, err
	}
	config := &nats.ConsumerConfig{
		Durable: queue, AckPolicy: nats.AckAllPolicy, MaxAckPending: s.prefetch, AckWait: patience,
		DeliverSubject: c.inbox.Subject,
	}
	_, err = js.AddConsumer(entrance, config)
	return c, err
}

func (c *jetStreamConsumer) receive() (message, error) {
	next, err := c.inbox.NextMsgWithContext(c.stopped)
	if errors.Is(err, context.Canceled) {
		// A delivery that this drops stays unacknowledged, and remove counts it.
		return message{}, io.EOF
	} else if err != nil {
		return message{}, err
	}
	if next.Reply == "" {
		return message{}, fmt.Errorf("the server sent a status: %v", next.Header)
	}
	c.ackSubject = next.Reply
	return message{routingKey: next.Subject, body: next.Data}, nil
}

func (c *jetStreamConsumer) ack() error { return c.conn.Publish(c.ackSubject, nil) }

func (c *jetStreamConsumer) stop() error {
	defer c.cancel()
	// Repeated as a request, the last acknowledgement is answered once it has been taken.
	_, err := c.conn.Request(c.ackSubject, nil, patience)
	return err
}
