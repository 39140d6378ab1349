package exchanged

import (
	"context"
	"io"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
)

func TestBreakUnderLoadLosesAndDoublesNothing(t *testing.T) {
	client := withQueue(t, 0, WithDeduplication())
	consumer := must(client.Consume(ctx, "q", WithPrefetch(500)))
	var enough atomic.Bool
	published := make(chan []*Confirmation, 1)
	go func() {
		var all []*Confirmation
		for n := 0; !enough.Load(); n++ {
			all = append(all, must(client.PublishAsync(ctx, numbered(n))))
			if n >= 1_000 {
				<-all[n-1_000].Done()
			}
		}
		published <- append(all, must(client.PublishAsync(ctx, Message{RoutingKey: "q", MessageID: "last"})))
	}()

	var sequences []uint64
	for {
		delivery := must(consumer.Next(ctx))
		delivery.Ack()
		if delivery.MessageID == "last" {
			break
		}
		if n := len(sequences); n > 0 && delivery.Sequence <= sequences[n-1] {
			equal(t, delivery.Redelivered, true)
			continue
		}
		equal(t, string(delivery.Body), string(numbered(len(sequences)).Body))
		switch sequences = append(sequences, delivery.Sequence); len(sequences) {
		case 500:
			ask(t, "kill")
			ask(t, "start")
		case 3_000:
			ask(t, "stop")
			ask(t, "start")
			enough.Store(true)
		}
	}
	confirmations := <-published
	equal(t, len(confirmations)-1, len(sequences))
	for n, sequence := range sequences {
		equal(t, must(confirmations[n].Wait(ctx)), Receipt{Sequence: sequence, Outcome: Routed})
	}
	ok(t, consumer.Close())
	equal(t, stats(client, "q").Ready, 0)
}

func TestBreakMakesOldSettlementsVoid(t *testing.T) {
	client := withQueue(t, 4)
	consumer := must(client.Consume(ctx, "q", WithLimit(3)))
	stale := must(consumer.Next(ctx))
	ask(t, "kill")
	ask(t, "start")
	ok(t, client.WaitReady(ctx))
	eventually(t, func() bool { return stats(client, "q").Consumers == 1 })
	again := must(consumer.Next(ctx))
	equal(t, []any{again.Sequence, again.Redelivered}, []any{stale.Sequence, true})
	stale.Ack()
	must(consumer.Next(ctx)).Ack()
	equal(t, errOf(consumer.Next(ctx)), io.EOF)
	ok(t, consumer.Close())
	equal(t, stats(client, "q").Ready, 3)
}

func TestBreakThatLastsFailsEverythingButTheClient(t *testing.T) {
	patient := withQueue(t, 1)
	doubtful := must(patient.Consume(ctx, "q"))
	held := must(doubtful.Next(ctx))
	hasty := connect(t, WithTimeout(300*time.Millisecond))
	var consumer *Consumer
	eventually(t, func() bool { consumer, _ = hasty.Consume(ctx, "q"); return consumer != nil })
	ask(t, "kill")

	held.Ack()
	says(t, doubtful.Close(), "may be delivered again")
	fails(t, errOf(consumer.Next(ctx)), codes.Unavailable, "")
	fails(t, errOf(hasty.Publish(ctx, numbered(1))), codes.Unavailable, "")
	fails(t, errOf(hasty.CancelDelayed(ctx, "later", 1)), codes.Unavailable, "")
	says(t, hasty.DeclareQueue(ctx, "q", nil), "no daemon was serving at "+setting(t, "SERVER"))
	equal(t, patient.WaitReady(briefly(t)), context.DeadlineExceeded)
	equal(t, errOf(patient.Consume(briefly(t), "q")), context.DeadlineExceeded)

	for n := 0; n < windowMessages; n++ {
		must(patient.PublishAsync(ctx, numbered(n)))
	}
	equal(t, errOf(patient.PublishAsync(briefly(t), numbered(0))), context.DeadlineExceeded)

	ask(t, "start")
	ok(t, patient.Flush(ctx))
	equal(t, stats(patient, "q").Ready, 1+windowMessages)
	eventually(t, func() bool { return errOf(hasty.Publish(ctx, numbered(1))) == nil })
}

func TestBreakIntoSilenceTimesOut(t *testing.T) {
	withQueue(t, 1)
	client := connect(t, WithTimeout(300*time.Millisecond))
	var consumer *Consumer
	eventually(t, func() bool { consumer, _ = client.Consume(ctx, "q"); return consumer != nil })
	held := must(consumer.Next(ctx))
	ask(t, "freeze")
	fails(t, errOf(client.Publish(ctx, numbered(1))), codes.DeadlineExceeded, "")
	fails(t, client.DeclareQueue(ctx, "q", nil), codes.DeadlineExceeded, "")
	fails(t, errOf(client.Consume(ctx, "q")), codes.DeadlineExceeded, "")
	held.Ack()
	says(t, client.Close(), "may be delivered again")
}
