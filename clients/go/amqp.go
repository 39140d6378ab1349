package exchanged

import pb "exchanged/v1"

// AMQPProperties are those of AMQP 0-9-1's properties that a Message has no field for. An absent
// one is zero.
type AMQPProperties struct {
	ContentEncoding string
	DeliveryMode    uint32
	Priority        uint32
	// Seconds since the Unix epoch.
	Timestamp uint64
	Type      string
	UserID    string
	AppID     string
	ClusterID string
}

func decodeAMQP(p *pb.AmqpProperties) *AMQPProperties {
	if p == nil {
		return nil
	}
	return &AMQPProperties{
		ContentEncoding: p.GetContentEncoding(),
		DeliveryMode:    p.GetDeliveryMode(),
		Priority:        p.GetPriority(),
		Timestamp:       p.GetTimestamp(),
		Type:            p.GetType(),
		UserID:          p.GetUserId(),
		AppID:           p.GetAppId(),
		ClusterID:       p.GetClusterId(),
	}
}
