package exchanged

import (
	"time"

	pb "exchanged/v1"
)

const maxPause = 3653 * 24 * time.Hour

// A Delivery is a message from a queue. Settle it with Ack, Requeue, RequeueAfter or Reject.
//
// These return at once, and only the first settlement counts. Once the consumer has closed or
// reconnected they do nothing, since the message has been requeued.
type Delivery struct {
	Message
	// Unique in the virtual host. A message gets a new sequence each time it is routed, for example
	// at the end of a delay.
	Sequence uint64
	// The sequence in the publisher's Receipt.
	Origin      uint64
	PublishTime time.Time
	// True whenever a consumer of this queue may have seen it already.
	Redelivered bool
	// How often a consumer has requeued it, or left without settling it.
	Returns int
	// Nil unless it was published over AMQP, or with such properties.
	AMQP *AMQPProperties

	settler *settler
}

func newDelivery(d *pb.Delivery, to *settlements) *Delivery {
	origin := d.Origin
	if origin == 0 {
		origin = d.Sequence
	}
	return &Delivery{
		Message:     decodeMessage(d.Message),
		Sequence:    d.Sequence,
		Origin:      origin,
		PublishTime: d.PublishTime.AsTime(),
		Redelivered: d.Redelivered,
		Returns:     int(d.Returns),
		AMQP:        decodeAMQP(d.Message.GetAmqp()),
		settler:     &settler{to: to, sequence: d.Sequence},
	}
}

// Ack takes the message out of the queue: it has been handled.
func (d *Delivery) Ack() { d.settler.settle(verdict{action: ack}) }

// Requeue returns the message to its position in the queue, to be delivered again.
func (d *Delivery) Requeue() { d.RequeueAfter(0) }

// RequeueAfter is Requeue after a pause, for a retry with back-off. A negative pause counts as
// none, and one over ten years as ten years.
func (d *Delivery) RequeueAfter(pause time.Duration) {
	// Clamp it here, because the daemon could only refuse it by ending the stream.
	if pause < 0 {
		pause = 0
	} else if pause > maxPause {
		pause = maxPause
	}
	d.settler.settle(verdict{requeue, pause})
}

// Reject sends the message to the queue's dead-letter exchange, or drops it if there is none.
func (d *Delivery) Reject() { d.settler.settle(verdict{action: reject}) }
