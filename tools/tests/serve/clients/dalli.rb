# dalli, which speaks the binary protocol.

require 'dalli'

client = Dalli::Client.new(ARGV[0])
client.set('hash', { one: 1 })
client.cas('hash') { |hash| hash.merge(two: 2) }
raise 'get_multi' unless client.get_multi('hash', 'none') == { 'hash' => { one: 1, two: 2 } }
raise 'incr' unless [client.incr('hits', 2, 0, 10), client.incr('hits', 2)] == [10, 12]
raise 'fetch' unless client.fetch('slow') { 'first' } == client.fetch('slow') { 'second' }
raise 'stats' unless client.stats.values.first.key?('curr_items')
client.flush
raise 'flush' if client.get('hash')
puts 'dalli works'
