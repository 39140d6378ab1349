package exchanged

import (
	"fmt"
	"math"
	"reflect"
	"time"
	"unicode/utf8"

	"google.golang.org/protobuf/types/known/timestamppb"

	pb "exchanged/v1"
)

// A Table holds headers or arguments.
//
// Values arrive as nil, string, int64, float64, bool, []byte, time.Time (in UTC), []any and Table.
// Any other integer, float, slice or map with string keys can be sent too.
type Table = map[string]any

const maxDepth = 16

// encodeTable names the table as `what` in its errors.
func encodeTable(what string, table Table) (map[string]*pb.Value, error) {
	if len(table) == 0 {
		return nil, nil
	}
	fields, err := encodeFields(reflect.ValueOf(table), 0)
	if err != nil {
		err.Detail = what + err.Detail
		return nil, err
	}
	return fields, nil
}

// The functions below each put their step of the path in front of an error's text.

func encodeFields(table reflect.Value, depth int) (map[string]*pb.Value, *Error) {
	fields := make(map[string]*pb.Value, table.Len())
	for entry := table.MapRange(); entry.Next(); {
		key := entry.Key().String()
		value, err := encodeValue(entry.Value().Interface(), depth)
		if !utf8.ValidString(key) {
			err = invalid("", " has a name that is not UTF-8")
		}
		if err != nil {
			err.Detail = fmt.Sprintf("[%q]%s", key, err.Detail)
			return nil, err
		}
		fields[key] = value
	}
	return fields, nil
}

func encodeList(list reflect.Value, depth int) ([]*pb.Value, *Error) {
	values := make([]*pb.Value, list.Len())
	for i := range values {
		var err *Error
		if values[i], err = encodeValue(list.Index(i).Interface(), depth); err != nil {
			err.Detail = fmt.Sprintf("[%d]%s", i, err.Detail)
			return nil, err
		}
	}
	return values, nil
}

func encodeValue(value any, depth int) (*pb.Value, *Error) {
	switch value := value.(type) {
	case nil:
		return &pb.Value{}, nil
	case time.Time:
		return &pb.Value{Kind: &pb.Value_TimeValue{TimeValue: timestamppb.New(value)}}, nil
	case time.Duration:
		// As an integer it would be nanoseconds, where x-message-ttl and x-delay are milliseconds.
		return nil, invalid("", " is a time.Duration; give a number, such as its Milliseconds()")
	}
	switch v := reflect.ValueOf(value); {
	case v.Kind() == reflect.String:
		if !utf8.ValidString(v.String()) {
			return nil, invalid("", " is not UTF-8; send it as []byte")
		}
		return &pb.Value{Kind: &pb.Value_StringValue{StringValue: v.String()}}, nil
	case v.Kind() == reflect.Bool:
		return &pb.Value{Kind: &pb.Value_BoolValue{BoolValue: v.Bool()}}, nil
	case v.CanInt():
		return intValue(v.Int()), nil
	case v.CanUint():
		if v.Uint() > math.MaxInt64 {
			return nil, invalid("", " does not fit a signed 64-bit integer; send it as a string")
		}
		return intValue(int64(v.Uint())), nil
	case v.CanFloat():
		return &pb.Value{Kind: &pb.Value_DoubleValue{DoubleValue: v.Float()}}, nil
	case v.Kind() == reflect.Slice && v.Type().Elem().Kind() == reflect.Uint8:
		return &pb.Value{Kind: &pb.Value_BytesValue{BytesValue: v.Bytes()}}, nil
	case v.Kind() == reflect.Slice, v.Kind() == reflect.Map && v.Type().Key().Kind() == reflect.String:
		return encodeNested(v, depth+1)
	}
	return nil, invalid("", fmt.Sprintf(" is of type %T; use nil, a string, a number, a bool, "+
		"a time.Time, a slice, or a map with string keys", value))
}

func encodeNested(v reflect.Value, depth int) (*pb.Value, *Error) {
	if depth > maxDepth {
		return nil, invalid("TABLE_TOO_DEEP", fmt.Sprintf(" is nested more than %d deep", maxDepth))
	}
	if v.Kind() == reflect.Slice {
		values, err := encodeList(v, depth)
		return &pb.Value{Kind: &pb.Value_ListValue{ListValue: &pb.ValueList{Values: values}}}, err
	}
	fields, err := encodeFields(v, depth)
	return &pb.Value{Kind: &pb.Value_TableValue{TableValue: &pb.ValueTable{Fields: fields}}}, err
}

func intValue(n int64) *pb.Value { return &pb.Value{Kind: &pb.Value_IntValue{IntValue: n}} }

func decodeTable(fields map[string]*pb.Value) Table {
	table := make(Table, len(fields))
	for key, value := range fields {
		table[key] = decodeValue(value)
	}
	return table
}

func decodeValue(value *pb.Value) any {
	switch kind := value.GetKind().(type) {
	case *pb.Value_StringValue:
		return kind.StringValue
	case *pb.Value_IntValue:
		return kind.IntValue
	case *pb.Value_DoubleValue:
		return kind.DoubleValue
	case *pb.Value_BoolValue:
		return kind.BoolValue
	case *pb.Value_BytesValue:
		return kind.BytesValue
	case *pb.Value_TimeValue:
		return kind.TimeValue.AsTime()
	case *pb.Value_ListValue:
		list := make([]any, len(kind.ListValue.GetValues()))
		for i, item := range kind.ListValue.GetValues() {
			list[i] = decodeValue(item)
		}
		return list
	case *pb.Value_TableValue:
		return decodeTable(kind.TableValue.GetFields())
	}
	return nil
}
