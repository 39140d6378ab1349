package exchanged

import (
	"context"
	"sync"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	pb "exchanged/v1"
)

type action int

const (
	ack action = iota
	requeue
	reject
)

type verdict struct {
	action action
	pause  time.Duration
}

// settlements wait to be sent on the stream that delivered their messages. On a later stream, the
// same sequence is a different delivery, which an old settlement must not affect.
type settlements struct {
	added wakeup

	mu      sync.Mutex
	pending map[time.Duration]*pb.Settle // One Settle for each requeue delay.
	used    bool
	ended   bool
}

// A settler settles one delivery, at most once.
type settler struct {
	to       *settlements
	sequence uint64
	spent    bool
}

func (t *settler) settle(v verdict) {
	if t == nil { // A Delivery that a user's test has made.
		return
	}
	s := t.to
	s.mu.Lock()
	defer s.mu.Unlock()
	if t.spent {
		return
	}
	t.spent, s.used = true, true
	if s.ended {
		return
	}
	switch settle := s.frame(v.pause); v.action {
	case ack:
		settle.Ack = append(settle.Ack, t.sequence)
	case requeue:
		settle.Requeue = append(settle.Requeue, t.sequence)
	case reject:
		settle.Reject = append(settle.Reject, t.sequence)
	}
	s.added.notify()
}

func (s *settlements) frame(pause time.Duration) *pb.Settle {
	if s.pending == nil {
		s.pending = map[time.Duration]*pb.Settle{}
	}
	if s.pending[pause] == nil {
		s.pending[pause] = &pb.Settle{}
		if pause > 0 {
			s.pending[pause].RequeueAfter = durationpb.New(pause)
		}
	}
	return s.pending[pause]
}

func (s *settlements) take() (pending map[time.Duration]*pb.Settle, last bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	pending, s.pending = s.pending, nil
	return pending, s.ended
}

// end accepts no more settlements. Those that were already added are still sent.
func (s *settlements) end() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.ended = true
	s.added.notify()
}

func (s *settlements) wereUsed() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.used
}

// send half-closes the stream after the last settlement. It ignores Send's errors, because Recv
// returns their cause.
func (s *settlements) send(ctx context.Context, stream pb.MessagingService_ConsumeClient) {
	for await(ctx, s.added) == nil {
		pending, last := s.take()
		for _, settle := range pending {
			if stream.Send(&pb.ConsumeRequest{Action: &pb.ConsumeRequest_Settle{Settle: settle}}) != nil {
				return
			}
		}
		if last {
			_ = stream.CloseSend()
			return
		}
	}
}
