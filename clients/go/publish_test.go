package exchanged

import (
	"bytes"
	"math"
	"runtime"
	"sync"
	"testing"
	"time"

	"google.golang.org/grpc/codes"

	pb "exchanged/v1"
)

func TestBindingsDecideTheOutcome(t *testing.T) {
	client := withQueue(t, 0)
	ok(t, client.DeclareExchange(ctx, "orders", "topic", nil))
	ok(t, client.Bind(ctx, Binding{Source: "orders", Exchange: "amq.fanout", Key: "order.#"}))
	binding := Binding{Source: "amq.fanout", Queue: "q"}
	ok(t, client.Bind(ctx, binding))
	message := Message{Exchange: "orders", RoutingKey: "order.paid"}
	equal(t, must(client.Publish(ctx, message)), Receipt{Sequence: 1, Outcome: Routed})
	ok(t, client.Unbind(ctx, binding))
	equal(t, must(client.Publish(ctx, message)), Receipt{Sequence: 2, Outcome: Unrouted})

	fails(t, client.DeclareExchange(ctx, "orders", "direct", nil), codes.AlreadyExists, "EXCHANGE_MISMATCH")
	fails(t, client.Bind(ctx, Binding{Source: "orders"}), codes.InvalidArgument, "INVALID_BINDING")
	fails(t, client.DeclareQueue(ctx, "\xff", nil), codes.InvalidArgument, "MALFORMED_REQUEST")
	fails(t, client.DeclareVhost(ctx, string(make([]byte, 256))), codes.InvalidArgument, "NAME_TOO_LONG")
}

func TestAMessageArrivesAsItWasSent(t *testing.T) {
	client := withQueue(t, 0)
	sent := Message{
		RoutingKey: "q", Body: bytes.Repeat([]byte{7}, 5<<20), TTL: time.Hour, IdempotencyKey: "k",
		MessageID: "m", ContentType: "t", CorrelationID: "c", ReplyTo: "r",
		Headers: Table{
			"nanoseconds": time.Date(1969, 1, 2, 3, 4, 5, 6, time.UTC), "zero time": time.Time{},
			"infinity": math.Inf(-1), "no list": []any{}, "no table": Table{}, "no bytes": []byte{},
		},
	}
	receipt := must(client.Publish(ctx, sent))
	got := must(must(client.Consume(ctx, "q")).Next(ctx))
	equal(t, bytes.Equal(got.Body, sent.Body), true)
	got.Body, sent.Body = nil, nil
	equal(t, got.Message, sent)
	equal(t, got.Origin, receipt.Sequence)
	equal(t, time.Since(got.PublishTime).Abs() < time.Hour, true)
}

func TestAsyncPublishesAreCopiedAndKeepTheirOrder(t *testing.T) {
	const count = windowMessages + 2_000
	client := withQueue(t, 0)
	reused := Message{RoutingKey: "q"}
	for n := 0; n < count; n++ {
		reused.Body = append(reused.Body[:0], numbered(n).Body...)
		must(client.PublishAsync(ctx, reused))
	}
	ok(t, client.Close())
	consumer := must(connect(t).Consume(ctx, "q", WithPrefetch(count)))
	for n := 0; n < count; n++ {
		equal(t, must(consumer.Next(ctx)).Body, numbered(n).Body)
	}
}

func TestGoroutinesEachGetTheirOwnReceipt(t *testing.T) {
	client := withQueue(t, 0)
	receipts := make([]Receipt, 300)
	var publishers sync.WaitGroup
	for n := range receipts {
		publishers.Add(1)
		go func(n int) {
			defer publishers.Done()
			receipts[n] = must(client.Publish(ctx, Message{RoutingKey: "q", Headers: Table{"n": n}}))
		}(n)
	}
	publishers.Wait()
	consumer := must(client.Consume(ctx, "q", WithPrefetch(len(receipts))))
	for range receipts {
		delivery := must(consumer.Next(ctx))
		equal(t, receipts[delivery.Headers["n"].(int64)].Sequence, delivery.Sequence)
	}
}

func TestARefusalFailsOneMessageAndIsToldOnce(t *testing.T) {
	client := connect(t)
	ok(t, client.DeclareQueue(ctx, "q", Table{"x-max-length": 1, "x-overflow": "reject-publish"}))
	seen := must(client.PublishAsync(ctx, Message{Exchange: "nowhere"}))
	stored := must(client.PublishAsync(ctx, numbered(0)))
	must(client.PublishAsync(ctx, numbered(1)))
	must(client.PublishAsync(ctx, numbered(2)))
	<-seen.Done()
	fails(t, errOf(seen.Wait(ctx)), codes.NotFound, "EXCHANGE_NOT_FOUND")
	equal(t, must(stored.Wait(ctx)).Outcome, Routed)

	err := client.Flush(ctx)
	fails(t, err, codes.ResourceExhausted, "QUEUE_FULL")
	says(t, err, "2 of the publishes failed")
	fails(t, errOf(client.Publish(ctx, numbered(3))), codes.ResourceExhausted, "QUEUE_FULL")
	ok(t, client.Flush(ctx))

	must(client.PublishAsync(ctx, Message{Exchange: "nowhere"}))
	fails(t, client.Close(), codes.NotFound, "EXCHANGE_NOT_FOUND")
}

func TestTheCallersOwnKeyGivesADuplicate(t *testing.T) {
	client := withQueue(t, 0, WithDeduplication())
	message := Message{RoutingKey: "q", IdempotencyKey: "k"}
	first := must(client.Publish(ctx, message))
	equal(t, must(client.Publish(ctx, message)), Receipt{Sequence: 2, Outcome: Duplicate, DuplicateOf: &first})
}

func TestDelaysFallDueOrAreCancelled(t *testing.T) {
	client := withQueue(t, 0)
	ok(t, client.DeclareExchange(ctx, "later", "x-delayed-message", Table{"x-delayed-type": "fanout"}))
	ok(t, client.Bind(ctx, Binding{Source: "later", Queue: "q"}))
	far := Message{Exchange: "later", Delay: time.Hour, MessageID: "far"}
	receipt := must(client.Publish(ctx, far))
	equal(t, receipt.Outcome, Delayed)
	must(client.Publish(ctx, far))
	must(client.Publish(ctx, far))
	equal(t, must(client.CancelDelayed(ctx, "later", receipt.Sequence)), true)
	equal(t, must(client.CancelDelayed(ctx, "later", receipt.Sequence)), false)
	equal(t, must(client.CancelDelayedByID(ctx, "later", "far")), 2)
	fails(t, errOf(client.CancelDelayed(ctx, "amq.topic", 1)), codes.FailedPrecondition, "NOT_A_DELAYED_EXCHANGE")

	receipt = must(client.Publish(ctx, Message{Exchange: "later", Delay: 50*time.Millisecond + 1}))
	delivery := must(must(client.Consume(ctx, "q")).Next(ctx))
	equal(t, delivery.Origin, receipt.Sequence)
	equal(t, delivery.Headers, Table{"x-delay": int64(51)})
}

func TestTheStubsErrorsHaveReasons(t *testing.T) {
	client := connect(t)
	request := &pb.PeekRequest{Vhost: client.Vhost(), Queue: "nowhere"}
	_, err := pb.NewMessagingServiceClient(client.Conn()).Peek(ctx, request)
	fails(t, ErrorOf(err), codes.NotFound, "QUEUE_NOT_FOUND")
}

func TestCloseSettlesAndLeavesNothingRunning(t *testing.T) {
	observer := withQueue(t, 2)
	before := runtime.NumGoroutine()
	client := connect(t)
	consumer := must(client.Consume(ctx, "q"))
	must(consumer.Next(ctx)).Ack()
	must(consumer.Next(ctx))
	blocked := make(chan error)
	go func() { blocked <- errOf(consumer.Next(ctx)) }()
	must(client.PublishAsync(ctx, Message{RoutingKey: "nowhere"}))

	ok(t, client.Close())
	ok(t, client.Close())
	equal(t, <-blocked, ErrClosed)
	equal(t, stats(observer, "q").Ready, 1)
	equal(t, errOf(client.Publish(ctx, numbered(0))), ErrClosed)
	equal(t, errOf(client.Consume(ctx, "q")), ErrClosed)
	equal(t, client.DeclareQueue(ctx, "q", nil), ErrClosed)
	eventually(t, func() bool { return runtime.NumGoroutine() <= before })
}
