// Go's part in tests/interop/test_languages.py: publish|consume ADDRESS VHOST QUEUE.
package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"reflect"
	"time"

	"exchanged"
)

func sample(queue string) exchanged.Message {
	body := make([]byte, 256)
	for i := range body {
		body[i] = byte(i)
	}
	return exchanged.Message{
		RoutingKey:    queue,
		Body:          body,
		MessageID:     "id-é",
		ContentType:   "application/octet-stream",
		CorrelationID: "c",
		ReplyTo:       "r",
		Headers: exchanged.Table{
			"string":       "héllo ✓",
			"empty_string": "",
			"int":          int64(42),
			"int_min":      int64(math.MinInt64),
			"int_max":      int64(math.MaxInt64),
			"double":       0.1,
			"whole_double": 2.0,
			"true":         true,
			"false":        false,
			"bytes":        []byte{0x00, 0xff},
			"time":         time.Date(2030, 1, 2, 3, 4, 5, 678_000_000, time.UTC),
			"list":         []any{int64(1), "two", []any{3.5}},
			"table":        exchanged.Table{"k": exchanged.Table{"n": nil}},
			"null":         nil,
		},
	}
}

func publish(ctx context.Context, client *exchanged.Client, queue string) error {
	receipt, err := client.Publish(ctx, sample(queue))
	if err == nil && receipt.Outcome != exchanged.Routed {
		return fmt.Errorf("the message was %s", receipt.Outcome)
	}
	return err
}

func consume(ctx context.Context, client *exchanged.Client, queue string) error {
	consumer, err := client.Consume(ctx, queue, exchanged.WithLimit(1))
	if err != nil {
		return err
	}
	delivery, err := consumer.Next(ctx)
	if err != nil {
		return err
	}
	if differences := compare(delivery.Message, sample(queue)); differences != "" {
		return errors.New(differences)
	}
	delivery.Ack()
	return nil
}

func compare(got, want exchanged.Message) (differences string) {
	for name, wanted := range want.Headers {
		if value, ok := got.Headers[name]; !ok {
			differences += fmt.Sprintf("header %q is missing\n", name)
		} else if !reflect.DeepEqual(value, wanted) {
			differences += fmt.Sprintf("header %q is %T %#[2]v, not %T %#[3]v\n", name, value, wanted)
		}
	}
	if differences == "" && !reflect.DeepEqual(got, want) {
		return fmt.Sprintf("the message is %+v, not %+v", got, want)
	}
	return differences
}

func run(arguments []string) error {
	actions := map[string]func(context.Context, *exchanged.Client, string) error{
		"publish": publish, "consume": consume,
	}
	if len(arguments) != 4 || actions[arguments[0]] == nil {
		return errors.New("usage: interop publish|consume ADDRESS VHOST QUEUE")
	}
	client, err := exchanged.New(arguments[1], exchanged.WithVhost(arguments[2]))
	if err != nil {
		return err
	}
	defer client.Close()
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	if err := actions[arguments[0]](ctx, client, arguments[3]); err != nil {
		return err
	}
	return client.Close()
}

func main() {
	if err := run(os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}
