package exchanged

import (
	"context"
	"io"
	"math"
	"sync"
	"testing"
	"time"

	"google.golang.org/grpc/codes"

	pb "exchanged/v1"
)

func TestEachSettlementHasItsEffect(t *testing.T) {
	client := connect(t)
	ok(t, client.DeclareQueue(ctx, "dead", nil))
	ok(t, client.DeclareQueue(ctx, "q", Table{"x-dead-letter-exchange": "", "x-dead-letter-routing-key": "dead"}))
	for n := 0; n < 5; n++ {
		must(client.PublishAsync(ctx, numbered(n)))
	}
	ok(t, client.Flush(ctx))
	consumer := must(client.Consume(ctx, "q"))
	acked := must(consumer.Next(ctx))
	acked.Ack()
	acked.Reject()
	must(consumer.Next(ctx)).Reject()
	must(consumer.Next(ctx)).RequeueAfter(time.Hour)
	must(consumer.Next(ctx)).RequeueAfter(math.MaxInt64)
	must(consumer.Next(ctx)).Requeue()
	again := must(consumer.Next(ctx))
	equal(t, []any{string(again.Body), again.Redelivered, again.Returns}, []any{"4", true, 1})
	ok(t, consumer.Close())

	left := stats(client, "q")
	equal(t, []uint64{left.Ready, left.Waiting, left.Unacked}, []uint64{1, 2, 0})
	equal(t, stats(client, "dead").Ready, 1)
}

func TestWorkersShareAConsumerUpToItsLimit(t *testing.T) {
	client := withQueue(t, 600)
	consumer := must(client.Consume(ctx, "q", WithPrefetch(50), WithLimit(500)))
	var workers sync.WaitGroup
	for i := 0; i < 8; i++ {
		workers.Add(1)
		go func() {
			defer workers.Done()
			for {
				delivery, err := consumer.Next(ctx)
				if err == io.EOF {
					return
				}
				must(delivery, err).Ack()
			}
		}()
	}
	workers.Wait()
	ok(t, consumer.Close())
	equal(t, stats(client, "q").Ready, 100)
	equal(t, must(must(client.Consume(ctx, "q")).Next(ctx)).Redelivered, false)
}

func TestAConsumerOutlivesItsContexts(t *testing.T) {
	client := withQueue(t, 2)
	opening, cancel := context.WithCancel(ctx)
	consumer := must(client.Consume(opening, "q", WithPrefetch(1)))
	cancel()
	first := must(consumer.Next(ctx))
	equal(t, errOf(consumer.Next(briefly(t))), context.DeadlineExceeded)
	first.Ack()
	equal(t, must(consumer.Next(ctx)).Body, numbered(1).Body)
}

func TestConsumingWhatIsNotThereFails(t *testing.T) {
	client := withQueue(t, 1)
	fails(t, errOf(client.Consume(ctx, "nowhere")), codes.NotFound, "QUEUE_NOT_FOUND")
	says(t, errOf(client.Consume(ctx, "q", WithPrefetch(-1))), "prefetch")
	says(t, errOf(client.Consume(ctx, "q", WithLimit(0))), "limit")

	consumer := must(client.Consume(ctx, "q"))
	must(consumer.Next(ctx)).Ack()
	must(client.topology().DeleteQueue(ctx, &pb.DeleteQueueRequest{Vhost: client.Vhost(), Name: "q"}))
	fails(t, errOf(consumer.Next(ctx)), codes.NotFound, "QUEUE_NOT_FOUND")
	ok(t, consumer.Close())
}
