package exchanged

import (
	"strings"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/proto"

	pb "exchanged/v1"
)

func TestFlagsReachTheDaemon(t *testing.T) {
	client := connect(t)
	ok(t, client.DeclareExchange(ctx, "e", "fanout", nil, Transient, Internal))
	e := must(client.topology().GetExchange(ctx, &pb.GetExchangeRequest{Vhost: client.Vhost(), Name: "e"})).Exchange
	equal(t, []bool{e.Transient, e.AutoDelete, e.Internal}, []bool{true, false, true})

	name := must(client.GenerateQueue(ctx, nil, AutoDelete))
	equal(t, strings.HasPrefix(name, "amq.gen-"), true)
	q := must(client.topology().GetQueue(ctx, &pb.GetQueueRequest{Vhost: client.Vhost(), Name: name})).Queue
	equal(t, []bool{q.Transient, q.AutoDelete}, []bool{false, true})

	ok(t, client.DeclareQueue(ctx, "q", nil, Transient))
	fails(t, client.DeclareQueue(ctx, "q", nil), codes.AlreadyExists, "QUEUE_MISMATCH")
	says(t, client.DeclareQueue(ctx, "r", nil, Internal), "only an exchange")
}

func TestAnExclusiveConsumerIsAloneAndWaitsForItsOldStreamToGo(t *testing.T) {
	client, relay := withQueue(t, 0), startRelay(t)
	far := must(New(relay.address, WithVhost(client.Vhost()), WithTimeout(patience)))
	defer far.Close()
	consumer := must(far.Consume(ctx, "q", WithExclusive()))
	fails(t, errOf(client.Consume(ctx, "q")), codes.FailedPrecondition, "EXCLUSIVE_CONSUMER")

	tellTheDaemon := relay.breakUnseen()
	eventually(t, func() bool { return relay.hasAnswered("shared") })
	ok(t, tellTheDaemon())
	must(client.Publish(ctx, numbered(1)))
	equal(t, must(consumer.Next(ctx)).Body, numbered(1).Body)
}

func TestADeliveryHasItsAMQPProperties(t *testing.T) {
	client := withQueue(t, 1)
	sent := &pb.Message{RoutingKey: "q", Amqp: &pb.AmqpProperties{Priority: proto.Uint32(7), AppId: proto.String("shop")}}
	request := &pb.PublishRequest{Vhost: client.Vhost(), Messages: []*pb.Message{sent}}
	must(pb.NewMessagingServiceClient(client.Conn()).Publish(ctx, request))
	consumer := must(client.Consume(ctx, "q"))
	equal(t, must(consumer.Next(ctx)).AMQP, nil)
	equal(t, must(consumer.Next(ctx)).AMQP, &AMQPProperties{Priority: 7, AppID: "shop"})
}

func TestBreakBringsANewOwnQueue(t *testing.T) {
	client := connect(t)
	misdirected := OwnQueue{Bindings: []Binding{{Source: "amq.topic", Queue: "q"}}}
	says(t, errOf(client.Consume(ctx, "", WithOwnQueue(misdirected))), "no Queue or Exchange")

	own := OwnQueue{Bindings: []Binding{{Source: "amq.topic", Key: "a.*"}}}
	consumer := must(client.Consume(ctx, "", WithOwnQueue(own)))
	first := consumer.Queue()
	equal(t, stats(client, first).Consumers, 1)
	ask(t, "kill")
	ask(t, "start")
	eventually(t, func() bool { return consumer.Queue() != first })
	must(client.Publish(ctx, Message{Exchange: "amq.topic", RoutingKey: "a.b"}))
	equal(t, must(consumer.Next(ctx)).RoutingKey, "a.b")
	ok(t, consumer.Close())
	equal(t, must(client.Publish(ctx, Message{Exchange: "amq.topic", RoutingKey: "a.b"})).Outcome, Unrouted)
}
