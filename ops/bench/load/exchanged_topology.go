// The driver for exchanged: declaring and deleting.

package main

import (
	"context"

	pb "exchanged/v1"
)

// Calls that wait together share a commit.
const concurrentBinds = 256

func (t table) values() map[string]*pb.Value {
	values := make(map[string]*pb.Value, len(t))
	for name, value := range t {
		values[name] = valueOf(value)
	}
	return values
}

func valueOf(value any) *pb.Value {
	switch v := value.(type) {
	case string:
		return &pb.Value{Kind: &pb.Value_StringValue{StringValue: v}}
	case int32:
		return valueOf(int64(v))
	case int64:
		return &pb.Value{Kind: &pb.Value_IntValue{IntValue: v}}
	case table:
		return &pb.Value{Kind: &pb.Value_TableValue{TableValue: &pb.ValueTable{Fields: v.values()}}}
	case []any:
		list := &pb.ValueList{}
		for _, each := range v {
			list.Values = append(list.Values, valueOf(each))
		}
		return &pb.Value{Kind: &pb.Value_ListValue{ListValue: list}}
	}
	return &pb.Value{}
}

func (d exchangedDriver) declare(t topology) error {
	ctx := context.Background()
	for _, e := range t.exchanges {
		exchange := &pb.Exchange{Name: e.name, Type: e.kind, Arguments: e.arguments.values()}
		if _, err := d.admin.DeclareExchange(ctx, &pb.DeclareExchangeRequest{Vhost: d.vhost, Exchange: exchange}); err != nil {
			return err
		}
	}
	for _, name := range t.queues {
		if _, err := d.admin.DeclareQueue(ctx, &pb.DeclareQueueRequest{Vhost: d.vhost, Queue: &pb.Queue{Name: name}}); err != nil {
			return err
		}
	}
	if t.lasting {
		found, err := d.admin.GetExchange(ctx, &pb.GetExchangeRequest{Vhost: d.vhost, Name: t.exchanges[0].name})
		if err != nil || int(found.Stats.GetBindings()) == len(t.bindings) {
			return err
		}
	}
	tasks := make([]func() error, concurrentBinds)
	for i := range tasks {
		next := i
		tasks[i] = func() (err error) {
			for ; next < len(t.bindings) && err == nil; next += len(tasks) {
				err = d.bind(t.bindings[next])
			}
			return err
		}
	}
	return together(tasks...)
}

func (d exchangedDriver) bind(b binding) error {
	binding := &pb.Binding{Source: b.source, Key: b.key, Arguments: b.arguments.values()}
	if b.toExchange {
		binding.Destination = &pb.Binding_Exchange{Exchange: b.destination}
	} else {
		binding.Destination = &pb.Binding_Queue{Queue: b.destination}
	}
	_, err := d.admin.Bind(context.Background(), &pb.BindRequest{Vhost: d.vhost, Binding: binding})
	return err
}

func (d exchangedDriver) remove(t topology) (left int, err error) {
	ctx := context.Background()
	if t.lasting {
		return d.purge(t.queues)
	}
	for _, name := range t.queues {
		deleted, err := d.admin.DeleteQueue(ctx, &pb.DeleteQueueRequest{Vhost: d.vhost, Name: name})
		if err != nil {
			return 0, err
		}
		left += int(deleted.Dropped)
	}
	for _, e := range t.exchanges {
		deleted, err := d.admin.DeleteExchange(ctx, &pb.DeleteExchangeRequest{Vhost: d.vhost, Name: e.name})
		if err != nil {
			return 0, err
		}
		left += int(deleted.Dropped)
	}
	return left, nil
}

func (d exchangedDriver) purge(queues []string) (left int, err error) {
	for _, name := range queues {
		purged, err := d.admin.PurgeQueue(context.Background(), &pb.PurgeQueueRequest{Vhost: d.vhost, Name: name})
		if err != nil {
			return 0, err
		}
		left += int(purged.Dropped)
	}
	return left, nil
}
