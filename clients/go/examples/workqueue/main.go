// A work queue: three workers share five jobs, and one job succeeds only at its second try.
package main

import (
	"context"
	"flag"
	"fmt"
	"log"
	"sync"
	"time"

	"exchanged"
)

func main() {
	server := flag.String("server", "127.0.0.1:7672", "the daemon's HOST:PORT")
	flag.Parse()
	ctx := context.Background()

	client, err := exchanged.New(*server)
	check(err)
	check(client.DeclareQueue(ctx, "thumbnails", nil))

	var unfinished sync.WaitGroup
	for _, name := range []string{"ant.png", "bee.png", "cat.png", "dog.png", "elk.png"} {
		unfinished.Add(1)
		_, err := client.PublishAsync(ctx, exchanged.Message{RoutingKey: "thumbnails", Body: []byte(name)})
		check(err)
	}
	check(client.Flush(ctx))

	consumer, err := client.Consume(ctx, "thumbnails", exchanged.WithPrefetch(3))
	check(err)
	for i := 0; i < 3; i++ {
		go work(ctx, consumer, unfinished.Done)
	}
	unfinished.Wait()
	check(client.Close())
}

func work(ctx context.Context, consumer *exchanged.Consumer, finished func()) {
	for {
		job, err := consumer.Next(ctx)
		if err == exchanged.ErrClosed {
			return
		}
		check(err)
		if string(job.Body) == "cat.png" && job.Returns == 0 {
			fmt.Printf("%s failed, and will be tried again\n", job.Body)
			job.RequeueAfter(200 * time.Millisecond)
			continue
		}
		fmt.Printf("%s done\n", job.Body)
		job.Ack()
		finished()
	}
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
