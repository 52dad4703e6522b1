// Package resp reads and writes the Redis protocol, versions 2 and 3.
package resp

import (
	"strconv"
	"strings"
)

func appendHeader(dst []byte, kind byte, n int64) []byte {
	return append(strconv.AppendInt(append(dst, kind), n, 10), '\r', '\n')
}

// AppendArray appends the header of an array of n elements.
func AppendArray(dst []byte, n int) []byte { return appendHeader(dst, '*', int64(n)) }

// AppendMap appends the header of a RESP3 map of n pairs.
func AppendMap(dst []byte, n int) []byte { return appendHeader(dst, '%', int64(n)) }

// AppendPush appends the header of a RESP3 push of n elements.
func AppendPush(dst []byte, n int) []byte { return appendHeader(dst, '>', int64(n)) }

// AppendInt appends an integer.
func AppendInt(dst []byte, n int64) []byte { return appendHeader(dst, ':', n) }

// AppendBulk appends a string of any bytes.
func AppendBulk[T string | []byte](dst []byte, s T) []byte {
	return append(append(appendHeader(dst, '$', int64(len(s))), s...), '\r', '\n')
}

// AppendCommand appends a command, which is an array of strings.
func AppendCommand[T string | []byte](dst []byte, args ...T) []byte {
	dst = AppendArray(dst, len(args))
	for _, arg := range args {
		dst = AppendBulk(dst, arg)
	}
	return dst
}

// AppendValues appends an array of values that are in RESP already.
func AppendValues(dst []byte, values ...Value) []byte {
	dst = AppendArray(dst, len(values))
	for _, value := range values {
		dst = append(dst, value...)
	}
	return dst
}

var lineBreaks = strings.NewReplacer("\r", " ", "\n", " ")

// AppendError appends an error, whose text begins with a code such as ERR. Line breaks become
// spaces, so that text quoted from a client cannot end the reply.
func AppendError(dst []byte, text string) []byte {
	return append(append(append(dst, '-'), lineBreaks.Replace(text)...), '\r', '\n')
}
