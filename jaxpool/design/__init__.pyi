from .best_protocols import best_array as best_array
from .best_protocols import best_hierarchy as best_hierarchy
from .operating import OperatingCharacteristics as OperatingCharacteristics
from .operating import operating_characteristics as operating_characteristics
from .protocol_information import information_per_test as information_per_test
from .schemes import ArrayTesting as ArrayTesting
from .schemes import HierarchicalTesting as HierarchicalTesting
