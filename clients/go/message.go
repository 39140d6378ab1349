package exchanged

import (
	"fmt"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"

	pb "exchanged/v1"
)

const (
	delayHeader = "x-delay"
	// A request over 64 MiB would end the stream for every publish. The 512 bytes leave space for
	// the virtual host's name.
	maxMessageBytes = 64<<20 - 512
)

// A Message is what a publisher sends.
type Message struct {
	// Leave it empty to send straight to the queue whose name is the routing key.
	Exchange   string
	RoutingKey string
	Body       []byte
	Headers    Table

	// Above zero, it sets the header x-delay, which only a delayed exchange acts on. A delivery
	// has only the header.
	Delay time.Duration
	// The longest wait in a queue. Zero means no limit.
	TTL time.Duration
	// Marks repeats of one publish, so that only the first is routed.
	IdempotencyKey string

	MessageID     string
	ContentType   string
	CorrelationID string
	ReplyTo       string
}

func encodeMessage(m Message) ([]byte, error) {
	headers, err := encodeHeaders(m)
	if err != nil {
		return nil, err
	}
	message := &pb.Message{
		Exchange:       m.Exchange,
		RoutingKey:     m.RoutingKey,
		Body:           m.Body,
		Headers:        headers,
		IdempotencyKey: m.IdempotencyKey,
		MessageId:      m.MessageID,
		ContentType:    m.ContentType,
		CorrelationId:  m.CorrelationID,
		ReplyTo:        m.ReplyTo,
	}
	if m.TTL != 0 {
		message.Ttl = durationpb.New(m.TTL)
	}
	encoded, err := proto.Marshal(message)
	if err != nil {
		return nil, invalid("MALFORMED_MESSAGE", fmt.Sprintf("the message cannot be encoded: %v", err))
	}
	if len(encoded) > maxMessageBytes {
		return nil, invalid("MESSAGE_TOO_LARGE",
			fmt.Sprintf("the message has %d bytes, and no request may have more than 64 MiB", len(encoded)))
	}
	return encoded, nil
}

func encodeHeaders(m Message) (map[string]*pb.Value, error) {
	headers, err := encodeTable("Headers", m.Headers)
	if err != nil || m.Delay <= 0 {
		return headers, err
	}
	if headers[delayHeader] != nil {
		return nil, invalid("", "give a Delay or an x-delay header, not both")
	}
	if headers == nil {
		headers = map[string]*pb.Value{}
	}
	// Round up, so that a message is never delivered early.
	headers[delayHeader] = intValue((m.Delay - 1).Milliseconds() + 1)
	return headers, nil
}

func decodeMessage(m *pb.Message) Message {
	return Message{
		Exchange:       m.GetExchange(),
		RoutingKey:     m.GetRoutingKey(),
		Body:           m.GetBody(),
		Headers:        decodeTable(m.GetHeaders()),
		TTL:            m.GetTtl().AsDuration(),
		IdempotencyKey: m.GetIdempotencyKey(),
		MessageID:      m.GetMessageId(),
		ContentType:    m.GetContentType(),
		CorrelationID:  m.GetCorrelationId(),
		ReplyTo:        m.GetReplyTo(),
	}
}
