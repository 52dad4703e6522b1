package ring

// ClusterSpace returns the 16,384 slots of Redis Cluster and Valkey Cluster, in which a key's
// slot is the low bits of the CRC16 of its [Tag].
func ClusterSpace() Space { return Space{cluster: true} }

// crc16Table is for CRC-16/XMODEM, a byte at a time.
var crc16Table = func() (table [256]uint16) {
	const polynomial = 0x1021
	for i := range table {
		sum := uint16(i) << 8
		for range 8 {
			sum = sum<<1 ^ sum>>15*polynomial
		}
		table[i] = sum
	}
	return table
}()

func crc16(data []byte) (sum uint16) {
	for _, c := range data {
		sum = sum<<8 ^ crc16Table[byte(sum>>8)^c]
	}
	return sum
}
