package exchanged

// The tests that need a daemon are run by tests/interop/test_go.py, which starts it, names it in
// the environment, and does to it what `ask` asks for. Elsewhere they are skipped.

import (
	"context"
	"errors"
	"fmt"
	"os"
	"reflect"
	"strconv"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc/codes"

	pb "exchanged/v1"
)

const patience = 2 * time.Minute

var ctx = context.Background()

func setting(t *testing.T, name string) string {
	value := os.Getenv("TEST_" + name)
	if value == "" {
		t.Skip("it needs a daemon: run tests/interop/test_go.py")
	}
	return value
}

func ask(t *testing.T, action string) {
	t.Helper()
	fmt.Println("please", action)
	var done string
	_, err := fmt.Scanln(&done)
	ok(t, err)
}

func connect(t *testing.T, options ...Option) *Client {
	t.Helper()
	defaults := []Option{WithVhost(setting(t, "VHOST")), WithTimeout(patience)}
	client, err := New(setting(t, "SERVER"), append(defaults, options...)...)
	ok(t, err)
	t.Cleanup(func() { _ = client.Close() })
	return client
}

// withQueue connects, and declares the queue "q" with so many numbered messages.
func withQueue(t *testing.T, messages int, options ...Option) *Client {
	t.Helper()
	client := connect(t, options...)
	ok(t, client.DeclareQueue(ctx, "q", nil))
	for n := 0; n < messages; n++ {
		must(client.PublishAsync(ctx, numbered(n)))
	}
	ok(t, client.Flush(ctx))
	return client
}

func numbered(n int) Message { return Message{RoutingKey: "q", Body: []byte(strconv.Itoa(n))} }

func stats(client *Client, queue string) *pb.QueueStats {
	request := &pb.GetQueueRequest{Vhost: client.Vhost(), Name: queue}
	return must(pb.NewTopologyServiceClient(client.Conn()).GetQueue(ctx, request)).Stats
}

func briefly(t *testing.T) context.Context {
	brief, cancel := context.WithTimeout(ctx, 100*time.Millisecond)
	t.Cleanup(cancel)
	return brief
}

func eventually(t *testing.T, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !condition(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("the condition never came true")
		}
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func errOf[T any](_ T, err error) error { return err }

func ok(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T any](t *testing.T, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("got %#v, want %#v", got, want)
	}
}

func fails(t *testing.T, err error, code codes.Code, reason string) {
	t.Helper()
	var failure *Error
	if !errors.As(err, &failure) || failure.Code != code || failure.Reason != reason {
		t.Fatalf("got %#v, want %v with reason %q", err, code, reason)
	}
}

func says(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("got %v, want an error with %q", err, text)
	}
}
