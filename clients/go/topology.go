package exchanged

import (
	"context"

	pb "exchanged/v1"
)

// A Binding leads from an exchange to either a queue or another exchange.
type Binding struct {
	Source   string
	Queue    string
	Exchange string
	// Depending on the source's type: a routing key, a topic pattern or a weight.
	Key       string
	Arguments Table
}

// A Flag is a setting for a declaration.
type Flag int

const (
	// Transient deletes the queue or exchange at the daemon's next start.
	Transient Flag = iota + 1
	// AutoDelete deletes a queue when its last consumer leaves, and an exchange when its last
	// binding is removed.
	AutoDelete
	// Internal makes an exchange refuse publishes. Bindings still lead to it.
	Internal
)

func has(flags []Flag, wanted Flag) bool {
	for _, flag := range flags {
		if flag == wanted {
			return true
		}
	}
	return false
}

// DeclareVhost makes a virtual host, unless it exists.
func (c *Client) DeclareVhost(ctx context.Context, name string) error {
	return repeat(ctx, c.conn, c.topology().DeclareVhost, &pb.DeclareVhostRequest{Name: name})
}

// DeclareExchange makes an exchange of a kind such as "topic", unless it exists with the same
// settings.
func (c *Client) DeclareExchange(ctx context.Context, name, kind string, arguments Table, flags ...Flag) error {
	fields, err := encodeTable("arguments", arguments)
	if err != nil {
		return err
	}
	exchange := &pb.Exchange{
		Name: name, Type: kind, Arguments: fields,
		Transient: has(flags, Transient), AutoDelete: has(flags, AutoDelete), Internal: has(flags, Internal),
	}
	request := &pb.DeclareExchangeRequest{Vhost: c.Vhost(), Exchange: exchange}
	return repeat(ctx, c.conn, c.topology().DeclareExchange, request)
}

// DeclareQueue makes a queue, unless it exists with the same settings.
func (c *Client) DeclareQueue(ctx context.Context, name string, arguments Table, flags ...Flag) error {
	queue, err := encodeQueue(name, arguments, flags)
	if err != nil {
		return err
	}
	return repeat(ctx, c.conn, c.topology().DeclareQueue, &pb.DeclareQueueRequest{Vhost: c.Vhost(), Queue: queue})
}

// GenerateQueue makes a new queue, and returns the name that the daemon chose for it. It is not
// retried after a broken connection.
func (c *Client) GenerateQueue(ctx context.Context, arguments Table, flags ...Flag) (name string, err error) {
	queue, err := encodeQueue("", arguments, flags)
	if err != nil {
		return "", err
	}
	request := &pb.DeclareQueueRequest{Vhost: c.Vhost(), Queue: queue, GenerateName: true}
	if err := checkEncodable(request); err != nil {
		return "", err
	}
	err = c.conn.once(ctx, func(ctx context.Context) error {
		response, err := c.topology().DeclareQueue(ctx, request)
		name = response.GetName()
		return err
	})
	return name, err
}

// Bind adds a binding, unless it exists.
func (c *Client) Bind(ctx context.Context, binding Binding) error {
	encoded, err := encodeBinding(binding)
	if err != nil {
		return err
	}
	return repeat(ctx, c.conn, c.topology().Bind, &pb.BindRequest{Vhost: c.Vhost(), Binding: encoded})
}

// Unbind removes a binding, if it exists.
func (c *Client) Unbind(ctx context.Context, binding Binding) error {
	encoded, err := encodeBinding(binding)
	if err != nil {
		return err
	}
	return repeat(ctx, c.conn, c.topology().Unbind, &pb.UnbindRequest{Vhost: c.Vhost(), Binding: encoded})
}

func (c *Client) topology() pb.TopologyServiceClient { return pb.NewTopologyServiceClient(c.conn) }

func encodeQueue(name string, arguments Table, flags []Flag) (*pb.Queue, error) {
	if has(flags, Internal) {
		return nil, invalid("", "only an exchange can be Internal")
	}
	fields, err := encodeTable("arguments", arguments)
	return &pb.Queue{
		Name: name, Arguments: fields, Transient: has(flags, Transient), AutoDelete: has(flags, AutoDelete),
	}, err
}

func encodeBinding(b Binding) (*pb.Binding, error) {
	if (b.Queue == "") == (b.Exchange == "") {
		return nil, invalid("INVALID_BINDING", "give a binding either a Queue or an Exchange")
	}
	arguments, err := encodeTable("Arguments", b.Arguments)
	binding := &pb.Binding{Source: b.Source, Key: b.Key, Arguments: arguments}
	if b.Queue != "" {
		binding.Destination = &pb.Binding_Queue{Queue: b.Queue}
	} else {
		binding.Destination = &pb.Binding_Exchange{Exchange: b.Exchange}
	}
	return binding, err
}
