package exchanged

import (
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/encoding/protowire"

	pb "exchanged/v1"
)

const (
	batchMessages = 1_000
	batchBytes    = 1 << 20
	// PublishStreamRequest.messages
	messagesField = 2
)

// A batch is the messages of one frame. They are encoded as they are published, so that callers may
// reuse their buffers, and a message that cannot be encoded does not fail the others.
type batch struct {
	encoded       []byte
	confirmations []*Confirmation
	sealed        bool // It has been handed to a stream.
	done          chan struct{}
}

func (b *batch) fits(message []byte) bool {
	return !b.sealed && len(b.confirmations) < batchMessages && len(b.encoded)+len(message) <= batchBytes
}

func (b *batch) add(message []byte, confirmation *Confirmation) {
	b.encoded = protowire.AppendTag(b.encoded, messagesField, protowire.BytesType)
	b.encoded = protowire.AppendBytes(b.encoded, message)
	b.confirmations = append(b.confirmations, confirmation)
	confirmation.done = b.done
}

func (b *batch) request(vhost string) *pb.PublishStreamRequest {
	request := &pb.PublishStreamRequest{Vhost: vhost}
	// protobuf writes unknown fields verbatim, so the messages are not encoded again.
	request.ProtoReflect().SetUnknown(b.encoded)
	return request
}

func (b *batch) record(confirm *pb.PublishStreamResponse) {
	for i, c := range b.confirmations {
		c.receipt = Receipt{Sequence: confirm.FirstSequence + uint64(i), Outcome: outcomes[confirm.Outcomes[i]]}
	}
	for _, duplicate := range confirm.Duplicates {
		first := Receipt{Sequence: duplicate.Sequence, Outcome: outcomes[duplicate.Outcome]}
		if c := b.confirmations[duplicate.Index]; c.ownKey {
			// The client generated that key, so the first publish was this same message, sent
			// before the connection broke.
			c.receipt = first
		} else {
			c.receipt.DuplicateOf = &first
		}
	}
	for _, refusal := range confirm.Refusals {
		c := b.confirmations[refusal.Index]
		c.receipt = Receipt{}
		c.err = &Error{Code: codes.Code(refusal.Code), Reason: refusal.Reason, Detail: refusal.Detail}
	}
}
